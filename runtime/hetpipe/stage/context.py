"""What the parts of a stage share: its place in the plan, its model and its neighbours."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hetpipe.randomness import derive_seed, seed_everything
from hetpipe.splitting.interface import Purpose, StageModel, Value
from hetpipe.stage.timeline import Timeline
from hetpipe.task import Task
from hetpipe.transport.link import Link
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import StageId
from hetpipe_core.formats.plan import Plan, StagePlan
from hetpipe_core.wsp.samples import SampleRange


@dataclass(frozen=True)
class StageContext:
    spec: JobSpec
    plan: Plan
    id: StageId
    device: torch.device
    task: Task
    model: StageModel
    timeline: Timeline
    upstream: Link | None
    downstream: Link | None

    @property
    def stage(self) -> StagePlan:
        return self.plan.workers[self.id.worker].stages[self.id.stage]

    def load(self, batches: Iterator[Any]) -> Any:
        with self.timeline.spending("data", "load"):
            return next(batches)

    def run(
        self, purpose: Purpose, graph: int, weights: Mapping[str, Tensor], inputs: Sequence[Any], block: SampleRange
    ) -> Any:
        """Random layers depend only on the seed, the offset and the cut, so a rerun repeats them."""
        seed_everything(derive_seed(self.spec.seed, "layers", block.offset, self.stage.first_layer))
        return self.model.run(purpose, graph, weights, inputs)


def read_loss(result: Mapping[str, Value], block: SampleRange) -> tuple[Tensor, float]:
    """The last stage's mean loss and the count that it is a mean over."""
    mean, count = result["mean"], result["count"]
    if not isinstance(mean, Tensor) or mean.numel() != 1:
        found = f"shape {list(mean.shape)}" if isinstance(mean, Tensor) else type(mean).__name__
        raise HetPipeError(f"Task.loss must return a tensor with one value, or (mean, count), but it gave {found}")
    count = float(block.size if count is None else count.detach() if isinstance(count, Tensor) else count)
    if not 0 <= count < float("inf"):
        raise HetPipeError(f"Task.loss returned the count {count}; it must be 0 or more")
    return mean, count
