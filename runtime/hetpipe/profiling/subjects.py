"""What the profiler runs: the layers of a cut model, or a whole model as one layer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.batches import leaves, to_device
from hetpipe.splitting.cut.segments import CutGraph, Segment
from hetpipe.splitting.cut.splitter import MOST_GRAPHS, Splitter, too_many_graphs
from hetpipe.splitting.export.guards import graph_inputs
from hetpipe.splitting.objective import call_objective
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import Precision


@dataclass(frozen=True)
class Whole:
    task: Task
    inventory: ModelTensors

    @property
    def reads(self) -> list[str]:
        return list(self.inventory.slots)

    def __call__(self, inputs: Sequence[Any], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        with self.inventory.replaced(tensors):
            return call_objective(self.task, "train", inputs[0])


Code = Segment | Whole


@dataclass(frozen=True)
class Subject:
    """The model with one batch."""

    inventory: ModelTensors
    inputs: list[Any]
    layer_count: int
    code: Callable[[int, int], Code]
    """Of a run of layers. It is built on demand, since its constants take room on the device."""
    graph: CutGraph | None = None


def whole_subject(task: Task, inventory: ModelTensors, device: torch.device, batch: Any) -> Subject:
    return Subject(inventory, [to_device(batch, device)], 1, lambda _first, _last: Whole(task, inventory))


class CutSubjects:
    """Keeps the graphs at the job's precision, as a stage does."""

    def __init__(self, splitter: Splitter, precision: Precision, device: torch.device) -> None:
        self._splitter, self._precision, self._device = splitter, precision, device
        self._graphs: list[CutGraph] = []

    def __call__(self, batch: Any) -> Subject:
        found = leaves(batch)
        graph = self._admitting(found) or self._splitter.graph("train", batch, self._precision, self._device)
        if graph not in self._graphs:
            self._graphs.append(graph)
        inputs = graph_inputs(found, self._device)
        return Subject(
            self._splitter.inventory, inputs, len(graph.cuts) - 1, lambda a, b: graph.segment(a, b, self._device), graph
        )

    def check_variety(self, outlines: Sequence[Mapping[str, Any]], minibatches: int) -> None:
        """Refuse now if nearly every batch needs a new graph, and not when the job has reached the limit."""
        guard = self._graphs[0].flow.trace.guard
        if minibatches > MOST_GRAPHS and (guard.baked() or guard.narrowed_at):
            new = {guard.fingerprint(outline) for outline in outlines if self._admitting(outline) is None}
            if len(outlines) > 16 and len(new) >= 0.8 * len(outlines):
                raise too_many_graphs(guard)

    def _admitting(self, found: Mapping[str, Any]) -> CutGraph | None:
        return next((graph for graph in self._graphs if graph.flow.trace.guard.admits(found)), None)
