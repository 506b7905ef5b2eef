"""Calls the task's loss or metrics in the right mode, and checks what they return."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from hetpipe.splitting.interface import Purpose
from hetpipe.task import Task
from hetpipe_core.api.job import Precision
from hetpipe_core.errors import HetPipeError

AUTOCAST_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
_NUMBERS = (Real, torch.SymInt, torch.SymFloat)
_left_in_eval_mode: WeakKeyDictionary[nn.Module, list[nn.Module]] = WeakKeyDictionary()


def autocast(device_type: str, precision: Precision) -> AbstractContextManager[Any]:
    return nullcontext() if precision == "fp32" else torch.autocast(device_type, AUTOCAST_TYPES[precision])


def set_mode(model: nn.Module, training: bool) -> None:
    """Like `model.train(training)`, but spares the frozen modules that the task left in eval mode on purpose.

    Those are the ones under a parent in training mode. So nothing else may switch the model before the first call.
    """
    spared = spared_modules(model)
    model.train(training)
    for module in spared if training else ():
        module.eval()


def spared_modules(model: nn.Module) -> list[nn.Module]:
    if model not in _left_in_eval_mode:
        children = [child for parent in model.modules() if parent.training for child in parent.children()]
        _left_in_eval_mode[model] = [child for child in children if not child.training and _is_frozen(child)]
    return _left_in_eval_mode[model]


def _is_frozen(module: nn.Module) -> bool:
    return not any(parameter.requires_grad for parameter in module.parameters())


def call_objective(task: Task, purpose: Purpose, batch: Any) -> dict[str, Any]:
    """`mean` and `count`, or the metrics by name."""
    if purpose == "metrics":
        assert task.metrics is not None
        metrics = task.metrics(task.model, batch)
        if not isinstance(metrics, Mapping):
            raise HetPipeError(f"Task.metrics must return a dict of means, not {_describe(metrics)}")
        return {str(name): _number(value, f"Task.metrics: {name!r}") for name, value in metrics.items()}
    loss = task.loss(task.model, batch)
    mean, count = loss if isinstance(loss, tuple) and len(loss) == 2 else (loss, None)
    if not isinstance(mean, Tensor) or mean.numel() != 1:
        raise HetPipeError(f"Task.loss must return a tensor of one value, or (mean, count), not {_describe(mean)}")
    return {"mean": _number(mean, "Task.loss"), "count": count if count is None else _number(count, "Task.loss: count")}


def _number(value: Any, what: str) -> Any:
    if isinstance(value, Tensor) and value.numel() == 1:
        return value.reshape(()) if value.dim() else value
    if not isinstance(value, _NUMBERS):
        raise HetPipeError(f"{what} must be one number, not {_describe(value)}")
    return value.item() if isinstance(value, np.generic) else value


def _describe(value: Any) -> str:
    if not isinstance(value, Tensor):
        return type(value).__name__
    shape = tuple(size.node.hint if isinstance(size, torch.SymInt) else size for size in value.shape)
    return f"a tensor of shape {shape}"
