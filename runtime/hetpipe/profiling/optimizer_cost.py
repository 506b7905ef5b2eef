"""The time and the state of the task's optimizer."""

from collections.abc import Iterator, Mapping
from statistics import median

import torch
from torch import Tensor, nn

from hetpipe.profiling.passes import stopwatch
from hetpipe.task import Task
from hetpipe_core.errors import HetPipeError

VALUES_AT_ONCE = 2**24
STEPS = 4

Named = list[tuple[str, nn.Parameter]]


def optimizer_cost(task: Task, trainable: Mapping[str, nn.Parameter], device: torch.device) -> tuple[float, float]:
    """The seconds of one step over all weights, and the size of the state as a multiple of theirs."""
    sparse = {
        id(module.weight)
        for module in task.model.modules()
        if isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.sparse
    }
    costs = [_measure(task, part, sparse, device) for part in _parts(trainable)]
    weight_bytes = sum(parameter.nbytes for parameter in trainable.values())
    return sum(seconds for seconds, _ in costs), round(sum(state for _, state in costs) / max(weight_bytes, 1), 2)


def _parts(trainable: Mapping[str, nn.Parameter]) -> Iterator[Named]:
    part: Named = []
    values = 0
    for name, parameter in trainable.items():
        if part and values + parameter.numel() > VALUES_AT_ONCE:
            yield part
            part, values = [], 0
        part.append((name, parameter))
        values += parameter.numel()
    yield part


def _measure(task: Task, part: Named, sparse: set[int], device: torch.device) -> tuple[float, int]:
    """The optimizer gets the model's own Parameters, which it may know by identity, but steps copies of their data."""
    originals = [(parameter, parameter.data, parameter.grad) for _, parameter in part]
    try:
        for parameter, data, _ in originals:
            parameter.grad = None
            parameter.data = data.to(device, copy=True)
            gradient = torch.full_like(parameter, 1e-3)
            parameter.grad = gradient.to_sparse(1) if id(parameter) in sparse else gradient
        optimizer = task.optimizer(part)
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise HetPipeError(f"Task.optimizer must return a torch.optim.Optimizer, not {type(optimizer).__name__}")
        laps, lap = [], stopwatch(device)
        for _ in range(STEPS):
            optimizer.step()
            laps.append(lap())
        state = [value for entry in optimizer.state.values() for value in entry.values() if isinstance(value, Tensor)]
        return median(laps[1:]), sum(value.numel() * value.element_size() for value in state)
    finally:
        for parameter, data, gradient_before in originals:
            parameter.grad = None
            parameter.data, parameter.grad = data, gradient_before
