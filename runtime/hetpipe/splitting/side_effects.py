"""Keeps trial runs of the user's loss from printing, writing files or reporting to a tracker."""

import builtins
import inspect
import io
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import Any
from unittest.mock import patch

from hetpipe.splitting.refusal import describe_line, is_installed, is_model_code
from hetpipe.task import Task

_TRACKERS = {
    "wandb": ["log", "Run.log"],
    "mlflow": ["log_metric", "log_metrics"],
    "torch.utils.tensorboard": ["SummaryWriter.add_scalar", "SummaryWriter.add_scalars", "SummaryWriter.add_histogram"],
}


@contextmanager
def muted(task: Task) -> Iterator[list[str]]:
    """Drops the output of the user's own code while the loss or metrics run. The list gets each such line of code."""
    lines: list[str] = []
    package = (getattr(task.loss, "__module__", None) or "").partition(".")[0]

    def diverted(real: Callable[..., Any], instead: Callable[..., Any], when: Callable[..., bool] | None = None) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            line = _users_line(sys._getframe(1), package) if when is None or when(*args, **kwargs) else None
            if line is None:
                return real(*args, **kwargs)
            lines.append(line)
            return instead(*args, **kwargs)

        return call

    real_open = builtins.open
    to_nowhere = diverted(
        real_open, lambda file, mode, *_, **__: real_open(os.devnull, mode.replace("x", "w")), _writes
    )
    silenced = [(logging.Logger, "handle"), *_tracker_functions()]
    with ExitStack() as stack:
        for module in (builtins, io):
            stack.enter_context(patch.object(module, "open", to_nowhere))
        for owner, name in silenced:
            stack.enter_context(patch.object(owner, name, diverted(getattr(owner, name), lambda *_, **__: None)))
        for file in [sys.stdout, sys.stderr, *_open_files(task.loss), *_open_files(task.metrics)]:
            with suppress(AttributeError):  # a stream that takes no attributes
                stack.enter_context(patch.object(file, "write", diverted(file.write, len)))
        yield lines


def _writes(file: Any, mode: str = "r", *_: Any, **__: Any) -> bool:
    return not isinstance(file, int) and any(letter in mode for letter in "wax")


def _users_line(frame: FrameType | None, package: str) -> str | None:
    """The line that asks for this output, if it is the user's own. A library may be writing a cache that it needs."""
    while frame is not None and not is_model_code(frame.f_code.co_filename):
        if frame.f_globals.get("__name__", "").startswith("torch."):
            return None
        frame = frame.f_back
    if frame is None:
        return None
    filename, number = frame.f_code.co_filename, frame.f_lineno
    if is_installed(filename) and frame.f_globals.get("__name__", "").partition(".")[0] != package:
        return None
    while frame is not None and frame.f_code.co_name != "call_objective":
        frame = frame.f_back
    return None if frame is None else describe_line(filename, number)


def _tracker_functions() -> Iterator[tuple[Any, str]]:
    for module, paths in _TRACKERS.items():
        for path in paths:
            kind, _, name = path.rpartition(".")
            owner = getattr(sys.modules.get(module), kind, None) if kind else sys.modules.get(module)
            if hasattr(owner, name):
                yield owner, name


def _open_files(function: Any) -> list[Any]:
    """The files that a function names, or that are attributes of its object."""
    found = list(getattr(getattr(function, "__self__", function), "__dict__", {}).values())
    with suppress(TypeError, ValueError):  # not a plain function, or an empty cell
        variables = inspect.getclosurevars(function)
        found += [*variables.nonlocals.values(), *variables.globals.values()]
    return [value for value in found if isinstance(value, io.IOBase)]
