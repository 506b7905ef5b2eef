"""Exports a task's graphs and cuts them all into the same layers."""

from typing import Any

import torch

from hetpipe.data.batches import first_samples, leaves
from hetpipe.randomness import randomness_kept
from hetpipe.splitting.cut.layers import find_layout
from hetpipe.splitting.cut.liveness import Flow
from hetpipe.splitting.cut.segments import CutGraph
from hetpipe.splitting.export.capture import capture
from hetpipe.splitting.export.guards import Guard
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import Precision

MOST_GRAPHS = 128
"""For each purpose. Every stage stops for about a second to export a new one."""


class Splitter:
    """The layers come from one graph that is the same in every process: two samples, train mode, no autocast."""

    def __init__(self, task: Task, seed: int) -> None:
        self.task = task
        self.inventory = ModelTensors(task.model)
        with randomness_kept():
            batch = first_samples(task, seed)
        self._first = Flow(capture(task, self.inventory, "train", batch, "fp32"), self.inventory)
        self.layout = find_layout(self._first, self.inventory)

    def graph(self, purpose: Purpose, batch: Any, precision: Precision, device: torch.device) -> CutGraph:
        flow = self._first
        if (purpose, precision) != ("train", "fp32") or not flow.trace.guard.admits(leaves(batch)):
            flow = Flow(capture(self.task, self.inventory, purpose, batch, precision, device.type), self.inventory)
        return CutGraph(flow, self.layout, self.inventory)

    def owned(self, first_layer: int, last_layer: int) -> list[str]:
        """The weights and changing buffers of these layers, in the order of the flat vector."""
        inventory, layout = self.inventory, self.layout
        names = [
            name
            for name in inventory.tensors
            if name in inventory.keys or name in inventory.trainable or name in layout.changing
        ]
        return sorted((name for name in names if first_layer <= layout.owner(name) <= last_layer), key=layout.owner)

    def borrowed(self, first_layer: int, last_layer: int) -> list[str]:
        """The frozen weights of earlier layers that these read."""
        return [
            name
            for name in self.owned(0, first_layer - 1)
            if any(first_layer <= layer <= last_layer for layer in self.layout.holders(name, self.inventory))
        ]


def too_many_graphs(guard: Guard) -> Unsplittable:
    if baked := guard.baked():
        cause = f"each new value of {', '.join(baked)} needs a graph of its own"
        return Unsplittable(cause, "have Task.collate make that a tensor", guard.narrowed_at)
    mend = "use x.shape[i] in place of len(x) or int(...), or pad batches to a few lengths"
    return Unsplittable("each new shape of batch needs a graph of its own", mend, guard.narrowed_at)
