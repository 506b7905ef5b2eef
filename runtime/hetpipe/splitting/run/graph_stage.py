"""A stage that runs its part of the exported graphs."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.batches import leaves
from hetpipe.randomness import randomness_kept
from hetpipe.splitting.cut.segments import Segment
from hetpipe.splitting.cut.splitter import MOST_GRAPHS, Splitter, too_many_graphs
from hetpipe.splitting.export.guards import Guard, graph_inputs
from hetpipe.splitting.export.plain_metrics import finish_metrics
from hetpipe.splitting.interface import Purpose, Value
from hetpipe.splitting.objective import autocast
from hetpipe_core.api.job import Precision


class GraphStage:
    def __init__(
        self, splitter: Splitter, first_layer: int, last_layer: int, precision: Precision, device: torch.device
    ) -> None:
        self._splitter, self._precision, self._device = splitter, precision, device
        self._layers = first_layer, last_layer
        inventory = self._inventory = splitter.inventory
        self._owned = splitter.owned(first_layer, last_layer)
        self._borrowed = splitter.borrowed(first_layer, last_layer)
        self._tensors = {name: inventory.move(name, device) for name in self._owned + self._borrowed}
        self._guards: dict[Purpose, list[Guard]] = defaultdict(list)
        self._segments: dict[tuple[Purpose, int], Segment] = {}
        self._model_outputs: dict[tuple[Purpose, int], Any] = {}
        self._batch: Callable[[], Any] = lambda: None

        self.trainable = {name: inventory.trainable[name] for name in self._owned if name in inventory.trainable}
        earlier = splitter.owned(0, first_layer - 1)
        self.first_value = sum(inventory.trainable[name].numel() for name in earlier if name in inventory.trainable)
        self.aliases = inventory.aliases

    def release_others(self) -> None:
        for name in self._splitter.owned(0, len(self._splitter.layout.names) - 1):
            if name not in self._tensors:
                self._inventory.release(name)

    def state(self) -> dict[str, Tensor]:
        return self._inventory.by_key(self._owned)

    def borrowed(self) -> dict[str, Tensor]:
        return self._inventory.by_key(self._borrowed)

    def changing_buffers(self) -> dict[str, Tensor]:
        return {name: self._tensors[name] for name in self._owned if name in self._splitter.layout.changing}

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any]]:
        found, guards = leaves(batch), self._guards[purpose]
        graph = next((number for number, guard in enumerate(guards) if guard.admits(found)), len(guards))
        if graph == len(guards):
            if graph == MOST_GRAPHS:
                raise too_many_graphs(guards[-1])
            guards.append(self._export(purpose, graph, batch))
        return graph, graph_inputs(found, self._device)

    def prepare(self, purpose: Purpose, graph: int, batch: Callable[[], Any]) -> None:
        self._batch = batch
        if (purpose, graph) not in self._segments:
            with randomness_kept(self._device):
                self._export(purpose, graph, batch())

    def run(
        self, purpose: Purpose, graph: int, weights: Mapping[str, Tensor], inputs: Sequence[Any]
    ) -> list[Value] | dict[str, Value]:
        with autocast(self._device.type, self._precision):
            outputs = self._segments[purpose, graph](inputs, {**self._tensors, **weights})
            if isinstance(outputs, dict) and (traced := self._model_outputs[purpose, graph]) is not None:
                return finish_metrics(
                    self._splitter.task, self._inventory, self._batch(), traced, outputs, self._device
                )
        return outputs

    def _export(self, purpose: Purpose, graph: int, batch: Any) -> Guard:
        cut = self._splitter.graph(purpose, batch, self._precision, self._device)
        segment = self._segments[purpose, graph] = cut.segment(*self._layers, self._device)
        self._model_outputs[purpose, graph] = cut.flow.trace.model_output
        for name in segment.reads:  # beside its weights, tables that are in no state_dict and never change
            self._tensors[name] = self._inventory.move(name, self._device)
        return cut.flow.trace.guard
