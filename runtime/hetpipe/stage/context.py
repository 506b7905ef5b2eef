"""What the parts of a stage share: its place in the plan, its model and its neighbours."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.feed import Minibatch
from hetpipe.protocol import Batch
from hetpipe.randomness import derive_seed, seed_everything
from hetpipe.splitting.interface import Purpose, StageModel
from hetpipe.stage.boundary import pack_batch
from hetpipe.stage.mailbox import Mailbox
from hetpipe.stage.timeline import Timeline
from hetpipe.task import Task
from hetpipe.transport.control import Control
from hetpipe.transport.link import Link
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import StageId
from hetpipe_core.formats.plan import Plan, StagePlan, WorkerPlan
from hetpipe_core.wsp.rules import Rules
from hetpipe_core.wsp.samples import SampleRange


@dataclass(frozen=True)
class StageContext:
    spec: JobSpec
    plan: Plan
    """That of the current generation. Each has a context of its own."""
    id: StageId
    device: torch.device
    task: Task
    model: StageModel
    timeline: Timeline
    mailbox: Mailbox
    control: Control
    upstream: Link | None
    downstream: Link | None

    @cached_property
    def place(self) -> int:
        """Of the stage's worker in the plan. The first one seeds the servers and writes checkpoints."""
        return self.plan.place_of(self.id.worker)

    @property
    def worker(self) -> WorkerPlan:
        return self.plan.workers[self.place]

    @property
    def stage(self) -> StagePlan:
        return self.worker.stages[self.id.stage]

    @cached_property
    def rules(self) -> Rules:
        return Rules.of(self.plan, self.place)

    def load(self, feed: Iterator[Minibatch]) -> Minibatch | None:
        with self.timeline.loading():
            return next(feed, None)

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any], Batch | None]:
        """On a first stage: the graph for this batch, its inputs, and the batch itself if later stages need it."""
        graph, inputs = self.model.admit(purpose, batch)
        needed = self.downstream is not None and self.model.later_stages_need_batch(purpose, graph)
        return graph, inputs, pack_batch(batch) if needed else None

    def run(self, purpose: Purpose, graph: int, inputs: Sequence[Any], samples: SampleRange) -> Any:
        """Random layers depend only on the seed, the offset and the cut, so a rerun repeats them."""
        seed_everything(derive_seed(self.spec.seed, "layers", samples.offset, self.stage.first_layer))
        return self.model.run(purpose, graph, inputs)


def read_loss(result: Mapping[str, Any], samples: SampleRange) -> tuple[Tensor, Tensor | float]:
    """The last stage's mean loss, and the count that it is a mean over."""
    mean, count = result["mean"], result["count"]
    if not isinstance(mean, Tensor) or mean.numel() != 1:
        found = f"shape {list(mean.shape)}" if isinstance(mean, Tensor) else type(mean).__name__
        raise HetPipeError(f"Task.loss must return a tensor with one value, or (mean, count), but it gave {found}")
    if isinstance(count, Tensor):
        return mean, count.detach()
    return mean, check_count(samples.size if count is None else count)


def check_count(count: Tensor | float) -> float:
    if not 0 <= (number := float(count)) < float("inf"):
        raise HetPipeError(f"Task.loss returned the count {number}; it must be 0 or more")
    return number
