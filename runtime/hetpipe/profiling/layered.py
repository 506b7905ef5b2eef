"""A model as a chain of layers that run one at a time, so that only one need be in memory."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.batches import to_device
from hetpipe.splitting.blocks.dry_run import own_copy
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.graph import Graph, Segment, Traffic
from hetpipe.splitting.layer_map import LayerMap
from hetpipe.splitting.objective import call_objective, set_mode
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import Precision


@dataclass(frozen=True)
class WholeGraph:
    """The task's own code as a graph of one layer, and as that layer's segment."""

    task: Task
    reads: list[str]
    device: torch.device

    def __call__(self, inputs: Sequence[Any], *, started: Callable[[], object] | None = None) -> dict[str, Any]:
        own = to_device(own_copy(inputs[0]), self.device)  # the task's code may change its batch
        if started:
            started()
        return call_objective(self.task, "train", own)

    def admits(self, batch: Any) -> bool:
        return True

    def inputs(self, batch: Any, device: torch.device) -> list[Any]:
        return [batch]

    def segment(self, first_layer: int, last_layer: int, device: torch.device, compile: bool = False) -> Segment:
        return self

    def traffic(self, layer: int, outputs: Sequence[Any]) -> Traffic:
        return Traffic(0, 0, 0)

    def sources(self, layer: int) -> list[int]:
        return []

    def signature(self, layer: int) -> Hashable:
        return layer

    def check_variety(self, outlines: Sequence[Mapping[str, Any]], minibatches: int) -> None:
        """It takes any batch."""

    def too_many(self) -> Unsplittable:
        raise AssertionError("one graph serves all batches")


class LayeredModel:
    """The layers of `splitter`, or without one the whole model as a single layer."""

    def __init__(self, task: Task, splitter: Splitter | None, device: torch.device) -> None:
        self.task, self.splitter, self.device = task, splitter, device
        self.tensors = splitter.tensors if splitter else ModelTensors(task.model)
        self.layers = splitter.layers if splitter else LayerMap(["model"], {}, frozenset())
        self._graphs: dict[Precision, list[Graph]] = {}
        set_mode(task.model, True)

    def whole(self) -> "LayeredModel":
        return LayeredModel(self.task, None, self.device)

    def weight_bytes(self) -> int:
        return self.tensors.placed_bytes(self.tensors.tensors)

    def graph(self, batch: Any, precision: Precision) -> Graph:
        """The graph that trains on this batch. Like a stage, it keeps those that it has made."""
        if self.splitter is None:
            return WholeGraph(self.task, list(self.tensors.slots), self.device)
        known = self._graphs.setdefault(precision, [])
        if not (found := next((graph for graph in known if graph.admits(batch)), None)):
            known.append(found := self.splitter.graph("train", batch, precision, self.device))
        return found


def received(outputs: Sequence[Any] | Mapping[str, Any]) -> list[Any]:
    """A layer's outputs as the next stage would get them."""
    return [
        value.detach().contiguous().requires_grad_(value.requires_grad) if isinstance(value, Tensor) else value
        for value in (outputs.values() if isinstance(outputs, Mapping) else outputs)
    ]


def outline(values: Sequence[Any]) -> Hashable:
    """The shapes and types of the values that pass between layers."""
    return tuple((*value.shape, value.dtype) if isinstance(value, Tensor) else type(value).__name__ for value in values)
