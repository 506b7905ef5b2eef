"""Finds and seeds the random generators that a data set, its transforms or a collate function hold.

Every process builds the task alike, so left alone such a generator gives each worker the same noise, and starts again
after a resume.
"""

import functools
import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from hetpipe.randomness import derive_seed

GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)

_MOST_OBJECTS = 20_000
_MOST_ITEMS = 256
"""How far the search goes into one container. A longer one holds samples, not transforms."""
_PLAIN = (str, bytes, int, float, type(None), torch.Tensor, np.ndarray, ModuleType, *GENERATOR_TYPES)
_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy", "pandas", "pyarrow", "fsspec", "datasets", "transformers"}
"""The search does not follow their code to their global variables."""
_RECORD_MODULES = ("types", "argparse", "collections")


def held_objects(*roots: Any) -> Iterator[Any]:
    """The objects that the roots refer to, nearest first, and in the same order in every process."""
    queue = deque(roots)
    seen: dict[int, Any] = {}
    while queue and len(seen) < _MOST_OBJECTS:
        value = queue.popleft()
        if id(value) not in seen and not isinstance(value, str | int | float):
            seen[id(value)] = value  # kept alive, so that its id is not used again
            yield value
            queue.extend(_references(value))


def held_generators(*roots: Any) -> list[Any]:
    shared = (torch.default_generator, np.random.mtrand._rand, random.seed.__self__)  # type: ignore[attr-defined]
    found = (value for value in held_objects(*roots) if issubclass(type(value), GENERATOR_TYPES))
    seedable = (value for value in found if not isinstance(value, random.SystemRandom))
    return [value for value in seedable if all(value is not other for other in shared)]


def seed_generators(generators: Iterable[Any], seed: int) -> None:
    for number, generator in enumerate(generators):
        own_seed = derive_seed(seed, number)
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own_seed).state
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(own_seed)
        else:
            generator.seed(own_seed % 2**32)


def _references(value: Any) -> Iterable[Any]:
    if issubclass(type(value), _PLAIN):
        return ()
    if isinstance(value, FunctionType):
        return _function_references(value)
    if isinstance(value, MethodType):
        return value.__self__, value.__func__
    if isinstance(value, BuiltinMethodType):
        return (value.__self__,)
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, type):
        return () if _package(value) in _LIBRARIES else (*vars(value).values(), *value.__bases__)
    if isinstance(value, dict):
        return list(islice(dict.values(value), _MOST_ITEMS))
    if isinstance(value, list | tuple):
        return list(islice(value, _MOST_ITEMS))
    package = _package(type(value))
    if package in sys.stdlib_module_names and package not in _RECORD_MODULES:
        return ()
    held = list(object_state(value).values())
    if package == "datasets":  # it draws only from copies of its generators, and their seeds are the user's order
        held = [item for item in held if not isinstance(item, GENERATOR_TYPES)]
    return *held, type(value)


def object_state(value: Any) -> dict[str, Any]:
    """An object's attributes, those in slots included. No `__getattr__` of its class is called."""
    try:
        state = dict(object.__getattribute__(value, "__dict__"))
    except (AttributeError, TypeError):
        state = {}
    for name, slot in slots_of(type(value)).items():
        try:
            state[name] = slot.__get__(value)
        except AttributeError:
            continue
    return state


def slots_of(kind: type) -> dict[str, Any]:
    """The descriptors of the slots that a class and its bases declare."""
    declaring = (vars(base) for base in kind.__mro__ if "__slots__" in vars(base))
    members = (member for namespace in declaring for member in namespace.items())
    return {name: slot for name, slot in members if type(slot).__name__ == "member_descriptor"}


def _function_references(function: FunctionType) -> list[Any]:
    found: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            continue
    codes = [] if _package(function) in _LIBRARIES else [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, type(code))]
        found += [function.__globals__.get(name) for name in code.co_names]
    return found


def _package(value: type | FunctionType) -> str:
    return str(value.__module__).partition(".")[0]
