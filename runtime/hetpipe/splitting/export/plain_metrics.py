"""Metrics that cannot be exported, such as those that use NumPy.

Their graph ends where the model returns. The last stage then runs the user's function as it is, on a model that only
hands over that output.
"""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

import torch
from torch import nn

from hetpipe.data.batches import map_leaves, to_device
from hetpipe.splitting.objective import call_objective
from hetpipe.splitting.refusal import Unsplittable, model_line
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors

_MEND = "have it call model(...) once, or compute with torch alone"


class _Returned(BaseException):
    """Unwinds the user's function, past any `except Exception` in it."""


def model_output(task: Task, batch: Any) -> Any:
    """What the model returns when the metrics first call it."""

    def stop(proceed: Callable[[], Any]) -> None:
        raise _Returned(proceed())

    try:
        with _intercepted(task.model, stop):
            call_objective(task, "metrics", batch)
    except _Returned as returned:
        return returned.args[0]
    raise Unsplittable("Task.metrics does not call the model itself", _MEND)


def finish_metrics(
    task: Task, tensors: ModelTensors, traced_output: Any, device: torch.device, batch: Any, values: Mapping[str, Any]
) -> dict[str, Any]:
    """`values` are the leaves of the model's output, and `traced_output` gives their structure."""
    outputs = [map_leaves(traced_output, values.get)]

    def hand_over(_: object) -> Any:
        if not outputs:
            raise Unsplittable("Task.metrics cannot be exported, and calls the model again", _MEND, model_line())
        return outputs.pop()

    # Most weights are on other stages. With all of them empty, the comparison with the whole model notices a use.
    empty = {name: torch.empty(0, dtype=tensor.dtype, device=device) for name, tensor in tensors.tensors.items()}
    with _intercepted(task.model, hand_over), tensors.replaced(empty):
        return call_objective(task, "metrics", to_device(batch, device))


def _intercepted(model: nn.Module, instead: Callable[[Callable[[], Any]], Any]) -> AbstractContextManager[Any]:
    """Each call of the model goes to `instead`, with a function that makes that call."""
    original = type(model).__call__

    def call(module: nn.Module, /, *arguments: Any, **keywords: Any) -> Any:
        proceed = functools.partial(original, module, *arguments, **keywords)
        return instead(proceed) if module is model else proceed()

    return patch.object(type(model), "__call__", call)
