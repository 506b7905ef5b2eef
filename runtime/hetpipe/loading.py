"""Calls the user's task function, with every source of randomness seeded, and checks what it returns."""

import importlib
import inspect
import os
from contextlib import nullcontext
from typing import Any

import torch
from torch.utils.data import IterableDataset

from hetpipe.heap import full_collections_deferred
from hetpipe.randomness import seed_everything
from hetpipe.task import Task
from hetpipe.weights.constructors import ConstructorWatch
from hetpipe.weights.preparing import prepare_weights
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError


@full_collections_deferred()
def load_task(spec: JobSpec, watch_constructors: bool = False) -> Task:
    """`watch_constructors` takes longer, and adds a notice for values that are lost on the meta device."""
    function = _find_function(spec.task)
    try:
        inspect.signature(function).bind(**spec.args)
    except TypeError as error:
        raise HetPipeError(f"spec.args do not fit {spec.task}{inspect.signature(function)}: {error}") from None
    seed_everything(spec.seed)
    torch.manual_seed(spec.seed)
    with ConstructorWatch() if watch_constructors else nullcontext() as watch:
        task = function(**_restore_floats(function, spec.args))
    if not isinstance(task, Task):
        raise HetPipeError(f"spec.task: {spec.task} must return a hetpipe.Task, not {type(task).__name__}")
    _check_task(task)
    prepare_weights(task, spec, watch)
    return task


def _restore_floats(function: Any, args: dict[str, Any]) -> dict[str, Any]:
    """Kubernetes stores 1.0 as 1, and torch then makes an integer tensor of it, or refuses it as a beta."""
    floats = {
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.annotation in (float, "float", float | None, "float | None") or type(parameter.default) is float
    }
    return {name: float(value) if name in floats and type(value) is int else value for name, value in args.items()}


def _find_function(reference: str) -> Any:
    module_name, _, path = reference.partition(":")
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise
        raise HetPipeError(
            f"spec.task: there is no module {module_name!r}; install it, or put it on PYTHONPATH "
            "or, for `hetpipe run`, beside the manifest"
        ) from None
    function: Any = module
    for name in path.split("."):
        function = getattr(function, name, None)
    if not callable(function):
        raise HetPipeError(f"spec.task: module {module_name!r} has no function {path!r}")
    return function


def _check_task(task: Task) -> None:
    if not isinstance(task.model, torch.nn.Module):
        raise HetPipeError(f"Task.model must be a torch.nn.Module, not {type(task.model).__name__}")
    if not any(parameter.requires_grad for parameter in task.model.parameters()):
        raise HetPipeError("Task.model has no trainable parameters")
    for field in ("loss", "optimizer", "scheduler", "collate", "metrics", "save", "initialize", "sampler", "log"):
        value = getattr(task, field)
        if not callable(value) and (value is not None or field in ("loss", "optimizer")):
            raise HetPipeError(f"Task.{field} must be a function, not {type(value).__name__}")
    if not isinstance(task.weights, str | os.PathLike | None):
        raise HetPipeError(
            f"Task.weights must be the path of a safetensors file or folder, not {type(task.weights).__name__}"
        )
    if task.sampler is not None and isinstance(task.data, IterableDataset):
        raise HetPipeError("Task.sampler gives indices, which an IterableDataset lacks; order the stream itself")
    _check_data("data", task.data)
    if task.eval_data is not None:
        _check_data("eval_data", task.eval_data)


def _check_data(field: str, data: Any) -> None:
    if isinstance(data, IterableDataset):
        return
    if not (hasattr(data, "__len__") and hasattr(data, "__getitem__")):
        raise HetPipeError(
            f"Task.{field} must be a map-style data set with a length, or an IterableDataset, not {type(data).__name__}"
        )
    if len(data) == 0:
        raise HetPipeError(f"Task.{field} is empty")
