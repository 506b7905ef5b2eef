"""A stage that runs its own layers of a cut model."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hetpipe.randomness import randomness_kept
from hetpipe.splitting.cut.segments import CutGraph, Segment
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.graph import MOST_GRAPHS
from hetpipe.splitting.interface import Neighbour, Purpose, Value
from hetpipe.splitting.objective import autocast
from hetpipe_core.api.job import JobSpec


class GraphStage:
    def __init__(
        self, splitter: Splitter, first_layer: int, last_layer: int, spec: JobSpec, device: torch.device
    ) -> None:
        self._splitter, self._spec, self._device = splitter, spec, device
        self._layers = first_layer, last_layer
        self._graphs: dict[Purpose, list[CutGraph]] = defaultdict(list)
        self._segments: dict[tuple[Purpose, int], Segment] = {}
        self._batch: Callable[[], Any] = lambda: None
        self._admitted_new = False

        tensors = self.tensors = splitter.tensors
        self.owned = splitter.owned(first_layer, last_layer)
        self.borrowed_names = splitter.borrowed(first_layer, last_layer)
        self.trainable = {name: tensors.trainable[name] for name in self.owned if name in tensors.trainable}
        self.shared = {name: tensors.trainable[name] for name in splitter.shared(first_layer, last_layer)}
        self.ties, self.aliases, self.notices = splitter.ties, tensors.aliases, splitter.notices
        earlier = splitter.owned(0, first_layer - 1)
        self.first_value = sum(tensors.trainable[name].numel() for name in earlier if name in tensors.trainable)
        self._held = {name: tensors.move(name, device) for name in [*self.owned, *self.borrowed_names, *self.shared]}

    def release_others(self) -> None:
        for name in self._splitter.owned(0, len(self._splitter.layers.names) - 1):
            if name not in self._held:
                self.tensors.release(name)

    def state(self) -> dict[str, Tensor]:
        return self.tensors.by_key(self.owned)

    def borrowed(self) -> dict[str, Tensor]:
        return self.tensors.by_key(self.borrowed_names)

    def changing_buffers(self) -> dict[str, Tensor]:
        return {name: self._held[name] for name in self.owned if name in self._splitter.layers.changing}

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any]]:
        graphs = self._graphs[purpose]
        number = next((number for number, graph in enumerate(graphs) if graph.admits(batch)), len(graphs))
        self._admitted_new = number == len(graphs)
        if self._admitted_new:
            if number == MOST_GRAPHS:
                raise graphs[-1].too_many()
            graphs.append(self._make_graph(purpose, number, batch))
        return number, graphs[number].inputs(batch, self._device)

    def later_stages_need_batch(self, purpose: Purpose, graph: int) -> bool:
        return self._admitted_new or self._graphs[purpose][graph].flow.trace.model_output is not None

    def prepare(self, purpose: Purpose, graph: int, batch: Callable[[], Any]) -> None:
        self._batch = batch
        if (purpose, graph) not in self._segments:
            with randomness_kept(self._device):
                self._make_graph(purpose, graph, batch())

    def run(self, purpose: Purpose, graph: int, *arguments: Any) -> list[Value] | dict[str, Value]:
        weights, inputs = arguments if len(arguments) == 2 else ({}, *arguments)
        segment = self._segments[purpose, graph]
        batch = self._batch() if segment.needs_batch else None
        with autocast(self._device.type, self._spec.precision):
            return segment(inputs, {**self._held, **weights}, batch=batch)

    def is_joint(self, purpose: Purpose, graph: int) -> bool:
        return False

    def run_jointly(
        self, batch: Any, upstream: Neighbour | None, downstream: Neighbour | None
    ) -> dict[str, Value] | None:
        raise NotImplementedError

    def _make_graph(self, purpose: Purpose, number: int, batch: Any) -> CutGraph:
        graph = self._splitter.graph(purpose, batch, self._spec.precision, self._device)
        segment = self._segments[purpose, number] = graph.segment(*self._layers, self._device, bool(self._spec.compile))
        for name in segment.reads:  # beside its weights, tables that are in no state_dict and never change
            self._held[name] = self.tensors.move(name, self._device)
        return graph
