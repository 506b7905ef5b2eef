"""Notices what a model's code changes outside its tensors, which an exported graph would not repeat."""

import functools
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from types import CodeType, FrameType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from hetpipe.splitting.refusal import describe_line, is_installed, is_model_code
from hetpipe.task import Task

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_MODULE_TABLES = frozenset(vars(nn.Module()))
_LARGEST_CONTAINER = 256
_DEPTH = 3


class Place(NamedTuple):
    path: str
    read: Callable[[], Any]
    before: Any

    def changed(self) -> bool:
        now = self.read()
        if isinstance(self.before, Tensor) or isinstance(now, Tensor):
            return now is not self.before
        is_same_kind = type(now) is type(self.before) or {type(now), type(self.before)} == {int, float}
        return is_same_kind and now != self.before and now == now


class PythonState:
    """Watches the model's attributes, the variables that the user's functions name, and random generators."""

    GLOBAL_GENERATORS = ("Python's random module", "numpy.random")

    def __init__(self, task: Task, modules: Mapping[str, nn.Module] | None = None) -> None:
        """`modules` are those to watch, by path, if not all of the model's."""
        self.generators: list[Place] = []
        self.numbers: list[Place] = []
        self.lengths: list[Place] = []
        self.tensors: list[Place] = []
        self.flags: list[Place] = []
        """Booleans, and attributes that are still None."""
        self._undo: list[Callable[[], object]] = []
        self._seen = {id(task.data), id(task.eval_data)}
        self._watch(self.generators, self.GLOBAL_GENERATORS[0], random.getstate)
        self._watch(self.generators, self.GLOBAL_GENERATORS[1], lambda: _generator_state(np.random))
        modules = dict(task.model.named_modules(prefix="model")) if modules is None else modules
        self._seen.update(map(id, modules.values()))
        for path, module in modules.items():
            self._visit_table(f"{path}.{{}}", vars(module), _DEPTH)
            tables = [table for key, table in vars(module).items() if key in _MODULE_TABLES and isinstance(table, dict)]
            self._undo += [functools.partial(_refill, table, dict(table)) for table in tables]  # buffers and hooks
            self._visit("", type(module).forward, _DEPTH)
            for hook in [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]:
                self._visit(f"a hook on {path}", hook, _DEPTH)
        self._visit("Task.loss", task.loss, _DEPTH)
        self._visit("Task.metrics", task.metrics, _DEPTH)

    def restore(self) -> None:
        for undo in self._undo:
            undo()

    def _watch(self, kind: list[Place], path: str, read: Callable[[], Any]) -> None:
        kind.append(Place(path, read, read()))

    def _visit_table(self, pattern: str, table: dict[Any, Any], depth: int) -> None:
        self._undo.append(functools.partial(_refill, table, dict(table)))
        for key in table:
            if key not in _MODULE_TABLES:
                self._visit_slot(pattern.replace("{}", str(key)), functools.partial(table.get, key), depth)

    def _visit_slot(self, path: str, read: Callable[[], Any], depth: int) -> None:
        value = read()
        if type(value) in (int, float):
            self._watch(self.numbers, path, read)
        elif isinstance(value, Tensor):
            self._watch(self.tensors, path, read)
        elif isinstance(value, bool | None):
            self._watch(self.flags, path, read)
        else:
            self._visit(path, value, depth)

    def _visit(self, path: str, value: Any, depth: int) -> None:
        if id(value) in self._seen or depth < 0:
            return
        self._seen.add(id(value))
        if isinstance(value, _GENERATORS):
            self._watch(self.generators, path, lambda: _generator_state(value))
        elif isinstance(value, FunctionType):
            self._visit_function(value, depth)
        elif isinstance(value, MethodType | functools.partial):
            parts = (value.__self__, value.__func__) if isinstance(value, MethodType) else (value.func, *value.args)
            for part in parts:
                self._visit(path, part, depth)
        elif isinstance(value, list | deque | dict):
            self._watch(self.lengths, path, value.__len__)
            if len(value) <= _LARGEST_CONTAINER:
                self._visit_container(path, value, depth)
        elif isinstance(value, tuple) and len(value) <= _LARGEST_CONTAINER:
            for index in range(len(value)):
                self._visit_slot(f"{path}[{index}]", functools.partial(value.__getitem__, index), depth - 1)
        elif _is_users_object(value):
            self._visit_table(f"{path}.{{}}", vars(value), depth - 1)
            self._visit(path, type(value).__call__, depth - 1)

    def _visit_container(self, path: str, value: list[Any] | deque[Any] | dict[Any, Any], depth: int) -> None:
        if isinstance(value, dict):
            self._visit_table(f"{path}[{{}}]", value, depth - 1)
            return
        self._undo.append(functools.partial(_refill, value, list(value)))
        for index in range(len(value)):
            self._visit_slot(f"{path}[{index}]", functools.partial(_item, value, index), depth - 1)

    def _visit_function(self, function: FunctionType, depth: int) -> None:
        code = function.__code__
        if is_installed(code.co_filename) or not is_model_code(code.co_filename):
            return
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                self._undo.append(functools.partial(setattr, cell, "cell_contents", cell.cell_contents))
                self._visit_slot(name, functools.partial(getattr, cell, "cell_contents"), depth - 1)
        for name in sorted(_names(code) & function.__globals__.keys()):
            self._undo.append(functools.partial(function.__globals__.__setitem__, name, function.__globals__[name]))
            self._visit_slot(name, functools.partial(function.__globals__.get, name), depth - 1)


@contextmanager
def line_that_changes(place: Place) -> Iterator[list[str]]:
    """Steps through the model's code. The list gets the line after which `place` first differs."""
    found: list[str] = []
    watched = place._replace(before=place.read())
    last: list[tuple[str, int]] = []

    def step(frame: FrameType, event: str, _: Any) -> Any:
        if found or not is_model_code(frame.f_code.co_filename):
            return None
        if last and watched.changed():
            found.append(describe_line(*last[0]))
        at = frame.f_back if event == "return" and frame.f_back else frame
        if event != "call" and is_model_code(at.f_code.co_filename):
            last[:] = [(at.f_code.co_filename, at.f_lineno)]
        return step

    previous = sys.gettrace()
    sys.settrace(step)
    try:
        yield found
    finally:
        sys.settrace(previous)


def _generator_state(generator: Any) -> object:
    if isinstance(generator, random.SystemRandom):
        return object()  # it has no state to compare, so it counts as used
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    _, words, *position = generator.get_state()
    return words.tobytes(), position


def _is_users_object(value: Any) -> bool:
    filename = getattr(sys.modules.get(type(value).__module__), "__file__", None) or "<"
    plain = isinstance(getattr(value, "__dict__", None), dict) and not isinstance(value, Task)
    return plain and is_model_code(filename) and not is_installed(filename)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _item(items: list[Any] | deque[Any], index: int) -> Any:
    return items[index] if index < len(items) else None


def _refill(container: Any, contents: Any) -> None:
    if isinstance(container, dict):
        for key in container.keys() - contents.keys():
            del container[key]
        for key, value in contents.items():
            if container.get(key, contents) is not value:
                container[key] = value
    else:
        container.clear()
        container.extend(contents)
