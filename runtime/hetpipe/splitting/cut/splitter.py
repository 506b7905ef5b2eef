"""Divides a task's model into layers, and gives graphs that are all cut into those layers."""

from typing import Any

import torch

from hetpipe.data.batches import first_samples, leaves
from hetpipe.randomness import randomness_kept
from hetpipe.splitting.cut.layers import find_layers
from hetpipe.splitting.cut.liveness import Flow
from hetpipe.splitting.cut.segments import CutGraph
from hetpipe.splitting.export.capture import capture
from hetpipe.splitting.export.guards import Guard
from hetpipe.splitting.graph import MOST_GRAPHS as MOST_GRAPHS
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.objective import set_mode
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import Precision
from hetpipe_core.formats.profile import Division


class Splitter:
    """The layers come from one graph that is the same in every process: two samples, train mode, no autocast."""

    def __init__(self, task: Task, seed: int, division: Division | None = None, example: Any = None) -> None:
        self.task, self.division = task, division
        self.tensors = self.inventory = ModelTensors(task.model)
        self.notices: list[str] = []
        set_mode(task.model, True)
        if example is None:
            with randomness_kept():
                example = first_samples(task, seed)
        self._first = Flow(capture(task, self.tensors, "train", example, "fp32"), self.tensors)
        self.layers = self.layout = find_layers(self._first, self.tensors)
        users = {name: sorted(self.layers.holders(name)) for name in self.tensors.trainable}
        self.ties = {name: layers for name, layers in users.items() if len(layers) > 1 and division}
        """Each trainable weight that several layers use, with its owner's layer and then its readers'."""

    def graph(self, purpose: Purpose, batch: Any, precision: Precision, device: torch.device) -> CutGraph:
        flow = self._first
        if (purpose, precision) != ("train", "fp32") or not flow.trace.guard.admits(leaves(batch)):
            flow = Flow(capture(self.task, self.tensors, purpose, batch, precision, device.type), self.tensors)
        return CutGraph(self.task, flow, self.layers, self.tensors, self.division is not None)

    def owned(self, first_layer: int, last_layer: int) -> list[str]:
        """The weights and changing buffers of these layers, in the order of the flat vector."""
        tensors, layers = self.tensors, self.layers
        names = [
            name
            for name in tensors.tensors
            if name in tensors.keys or name in tensors.trainable or name in layers.changing
        ]
        return sorted((name for name in names if first_layer <= layers.owner(name) <= last_layer), key=layers.owner)

    def borrowed(self, first_layer: int, last_layer: int) -> list[str]:
        """The frozen weights of earlier layers that these read."""
        return [name for name in self._foreign(first_layer, last_layer) if name not in self.tensors.trainable]

    def shared(self, first_layer: int, last_layer: int) -> list[str]:
        """The trainable weights of earlier layers that these read."""
        return [name for name in self._foreign(first_layer, last_layer) if name in self.ties]

    def _foreign(self, first_layer: int, last_layer: int) -> list[str]:
        return [
            name
            for name in self.owned(0, first_layer - 1)
            if any(first_layer <= layer <= last_layer for layer in self.layers.holders(name))
        ]


def too_many_graphs(guard: Guard) -> Unsplittable:
    if baked := guard.baked():
        cause = f"each new value of {', '.join(baked)} needs a graph of its own"
        return Unsplittable(cause, "have Task.collate make that a tensor", guard.narrowed_at)
    mend = "use x.shape[i] in place of len(x) or int(...), or pad batches to a few lengths"
    return Unsplittable("each new shape of batch needs a graph of its own", mend, guard.narrowed_at)
