"""Buffers that training changes, such as batch-norm statistics: copying, mending and averaging them."""

from collections import deque
from collections.abc import Mapping

import torch
from torch import Tensor

from hetpipe.splitting.interface import StageModel


def copy_buffers(model: StageModel) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in model.changing_buffers().items()}


def set_buffers(model: StageModel, values: Mapping[str, Tensor]) -> None:
    live = model.changing_buffers()
    for name, value in values.items():
        live[name].data.copy_(value)


def mend_buffers(model: StageModel, earlier: Mapping[str, Tensor]) -> None:
    """A minibatch that is skipped for a NaN has passed that on to the statistics."""
    live = model.changing_buffers()
    set_buffers(model, {name: live[name].where(live[name].isfinite(), old) for name, old in earlier.items()})


class BufferAverage:
    """The average of a wave comes back when later minibatches have changed the buffers again. Those changes stay."""

    def __init__(self, model: StageModel) -> None:
        self._model = model
        self._reported: deque[dict[str, Tensor]] = deque()

    def report(self) -> dict[str, Tensor]:
        copies = copy_buffers(self._model)
        if copies:
            self._reported.append(dict(copies))
        return copies

    def apply(self, averages: Mapping[str, Tensor]) -> None:
        """They answer the oldest report that is still open."""
        if not averages:
            return
        reported, live = self._reported.popleft(), self._model.changing_buffers()
        for name, average in averages.items():
            average = average.to(live[name].device, non_blocking=True)
            live[name].data.copy_(rebased(live[name].detach(), reported[name], average))
            for later in self._reported:
                later[name] = rebased(later[name], reported[name], average)


def rebased(value: Tensor, reported: Tensor, average: Tensor) -> Tensor:
    """What `value` would be, had it gone on from `average` and not from `reported`."""
    if value.dtype == torch.bool:
        return average.where(value == reported, value)
    moved = value - reported + average
    if not value.is_floating_point():
        return moved
    # A variance that has shrunk since must stay positive, so there the change counts as a factor.
    shrunk = (value > 0) & (value < reported) & (average > 0)
    return (value / reported * average).where(shrunk, moved).where(reported.isfinite(), value)
