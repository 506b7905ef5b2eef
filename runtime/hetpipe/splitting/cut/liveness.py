"""What is alive at each position of a trace, and where a cut would be legal.

Position p lies just before step p, so the positions run from 0 to the number of steps.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, fx

from hetpipe.splitting.export.aliasing import Memory, storage, written_by
from hetpipe.splitting.export.trace import Trace, source_line
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.weights.model_tensors import ModelTensors

aten = torch.ops.aten
_SCALARS = (int, float, torch.SymInt, torch.SymFloat, torch.SymBool)
_FRESH_COPY = aten.lift_fresh_copy.default
_READ_STRIDES = (aten.as_strided.default, aten.view.dtype, aten.view_as_complex.default)


class Flow:
    def __init__(self, trace: Trace, tensors: ModelTensors) -> None:
        self.trace = trace
        self.end = len(trace.steps)
        self._position = {node: index for index, node in enumerate(trace.steps)}
        self.memory = Memory([*trace.inputs, *trace.state, *trace.constants, *trace.steps])
        self.uses = {name: self.positions_using(node) for node, name in trace.state.items() if node.users}
        """The positions of the steps that read each parameter or buffer."""
        self.written = self._written_state(tensors)
        """The buffers that the graph changes."""

        self.from_weights: set[fx.Node] = {node for node, name in trace.state.items() if name in tensors.keys}
        self.from_batch: set[fx.Node] = set(trace.inputs)
        for node in trace.steps:
            for descendants in (self.from_weights, self.from_batch):
                if not descendants.isdisjoint(node.all_input_nodes):
                    descendants.add(node)

        self.alive: list[list[fx.Node]] = [[] for _ in range(self.end + 1)]
        """At each position, the inputs and results that a later step needs."""
        for node in [*trace.inputs, *trace.steps]:
            for position in range(self._position.get(node, -1) + 1, max(self.positions_using(node), default=-1) + 1):
                self.alive[position].append(node)
        self._pinned = {self.memory.group(node) for node, name in trace.state.items() if name in self.written}
        self._strided = {self.memory.group(node) for node in trace.steps if node.target in _READ_STRIDES}

    def positions_using(self, node: fx.Node) -> list[int]:
        return sorted(self._position.get(user, self.end) for user in node.users)

    def needs_own_copy(self, node: fx.Node, position: int) -> bool:
        """Whether later steps write to this value's memory, or depend on how it is laid out."""
        written = any(self._position[writer] >= position for writer in self.memory.writes_to(node))
        return written or self.memory.group(node) in self._strided

    def can_cut(self, position: int) -> bool:
        if any(self.uses[name][0] < position <= self.uses[name][-1] for name in self.written):
            return False
        groups: dict[fx.Node, list[Any]] = defaultdict(list)
        for node in self.alive[position]:
            value = node.meta.get("val")
            if not _can_travel(value):
                return False
            if isinstance(value, Tensor):
                groups[self.memory.group(node)].append(value)
        for group, values in groups.items():
            if group in self._pinned:
                return False
            # Values arrive as separate, dense copies. Then a write would miss the others, or take another path.
            if self.needs_own_copy(group, position) and (len(values) > 1 or not _is_contiguous(values[0])):
                return False
        return True

    def _written_state(self, tensors: ModelTensors) -> set[str]:
        # `torch.tensor(...)` copies its constant, although the traced copy seems to share its memory.
        shared = [node for node in self.trace.constants if any(user.target is not _FRESH_COPY for user in node.users)]
        sources = {storage(node): node for node in [*self.trace.state, *shared] if storage(node) is not None}
        names = set()
        for step in self.trace.steps:
            for target in written_by(step):
                source = target if target.op == "placeholder" else sources.get(storage(target))
                name = self.trace.state.get(source) if source else None
                if name in tensors.trainable:
                    cause = f"its forward pass changes the parameter {name} in place"
                    raise Unsplittable(cause, "use a parametrization", source_line(step))
                if source in self.trace.constants:
                    cause = "it changes a tensor in place that is not a buffer of the model"
                    raise Unsplittable(cause, "register that tensor as a buffer", source_line(step))
                if name is not None:
                    names.add(name)
        return names


def traced_bytes(node: fx.Node) -> int:
    value = node.meta.get("val")
    if not isinstance(value, Tensor):
        return 0
    size = value.element_size()
    for length in value.shape:
        size *= _hint(length)
    return size


def _hint(size: Any) -> int:
    """The size in the traced batch, without tying the graph to it. One that depends on the data counts as 2."""
    hint = size.node.hint if isinstance(size, torch.SymInt) else size
    return 2 if hint is None else int(hint)


def _is_contiguous(value: Tensor) -> bool:
    expected = 1
    for size, stride in zip(reversed(value.shape), reversed(value.stride()), strict=True):
        if _hint(size) != 1 and _hint(stride) != expected:
            return False
        expected *= _hint(size)
    return True


def _can_travel(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout == torch.strided and not (value.is_complex() or value.is_nested or value.is_quantized)
    return isinstance(value, _SCALARS)
