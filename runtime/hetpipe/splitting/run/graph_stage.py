"""A stage that runs its own layers of a cut model."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hetpipe.randomness import randomness_kept
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.graph import MOST_GRAPHS, Graph, Segment
from hetpipe.splitting.interface import Neighbour, Purpose, Value
from hetpipe.splitting.objective import autocast
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.splitting.run.joint_metrics import lend_weights, metrics_on_lent_weights
from hetpipe_core.api.job import JobSpec

JOINT = 2**16
"""In place of a graph's number, for metrics that have no graph."""


class GraphStage:
    def __init__(
        self, splitter: Splitter, first_layer: int, last_layer: int, spec: JobSpec, device: torch.device
    ) -> None:
        self._splitter, self._spec, self._device = splitter, spec, device
        self._layers = first_layer, last_layer
        self._graphs: dict[Purpose, list[Graph]] = defaultdict(list)
        self._segments: dict[tuple[Purpose, int], Segment] = {}
        self._metrics_are_joint = False
        self._admitted_new = False

        tensors = self.tensors = splitter.tensors
        self.owned = splitter.owned(first_layer, last_layer)
        self.borrowed_names = splitter.borrowed(first_layer, last_layer)
        self.trainable = {name: tensors.trainable[name] for name in self.owned if name in tensors.trainable}
        self.shared = {name: tensors.trainable[name] for name in splitter.shared(first_layer, last_layer)}
        self.ties, self.aliases, self.notices = splitter.ties, tensors.aliases, splitter.notices
        earlier = splitter.owned(0, first_layer - 1)
        self.first_value = sum(tensors.trainable[name].numel() for name in earlier if name in tensors.trainable)
        held = [*self.owned, *self.borrowed_names, *self.shared]
        tensors.place(held, device)
        self.foreign = set(splitter.owned(0, len(splitter.layers.names) - 1)) - set(held)
        """The weights that only other stages hold."""
        steady = set(tensors.buffers) - splitter.layers.changing
        self._steady_buffers = [name for name in self.owned if name in steady]
        """The first samples did not change them. If another batch does, checkpoints must get the new values."""

    def release_others(self) -> None:
        for name in self.foreign:
            self.tensors.release(name)

    def changing_buffers(self) -> dict[str, Tensor]:
        return {name: self.tensors.tensors[name] for name in self.owned if name in self._splitter.layers.changing}

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any]]:
        graphs = self._graphs[purpose]
        number = next((number for number, graph in enumerate(graphs) if graph.admits(batch)), len(graphs))
        self._admitted_new = number == len(graphs)
        if purpose == "metrics" and self._metrics_are_joint:
            return JOINT, []
        if self._admitted_new:
            try:
                if number == MOST_GRAPHS:
                    raise graphs[-1].too_many()
                graphs.append(self._make_graph(purpose, number, batch))
            except Unsplittable:
                if purpose != "metrics":
                    raise
                self._metrics_are_joint = True
                return JOINT, []
        return number, graphs[number].inputs(batch, self._device)

    def later_stages_need_batch(self, purpose: Purpose, graph: int) -> bool:
        return self._admitted_new or graph == JOINT

    def prepare(self, purpose: Purpose, graph: int, batch: Callable[[], Any]) -> None:
        if graph != JOINT and (purpose, graph) not in self._segments:
            with randomness_kept(self._device):
                self._make_graph(purpose, graph, batch())

    def run(self, purpose: Purpose, graph: int, inputs: Sequence[Any]) -> list[Value] | dict[str, Value]:
        with autocast(self._device.type, self._spec.precision):
            results = self._segments[purpose, graph](inputs)
        self.tensors.follow_assignments(self._steady_buffers)
        return results

    def is_joint(self, purpose: Purpose, graph: int) -> bool:
        return graph == JOINT

    def run_jointly(
        self, batch: Any, upstream: Neighbour | None, downstream: Neighbour | None
    ) -> dict[str, Value] | None:
        if downstream is not None:
            lend_weights(self.tensors, self.owned, upstream, downstream)
            return None
        assert upstream is not None
        task = self._splitter.task
        with autocast(self._device.type, self._spec.precision):
            return metrics_on_lent_weights(task, self.tensors, self.foreign, batch, upstream, self._device)

    def _make_graph(self, purpose: Purpose, number: int, batch: Any) -> Graph:
        graph = self._splitter.graph(purpose, batch, self._spec.precision, self._device)
        segment = self._segments[purpose, number] = graph.segment(*self._layers, self._device, bool(self._spec.compile))
        self.tensors.place(segment.reads, self._device)  # beside its weights, tables that are in no state_dict
        return graph
