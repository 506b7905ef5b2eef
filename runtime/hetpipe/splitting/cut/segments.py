"""Turns a run of layers into code that runs them on one device."""

import copy
from bisect import bisect_right
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, fx, nn

from hetpipe.data.batches import leaves
from hetpipe.splitting.cut.layers import place_cuts
from hetpipe.splitting.cut.liveness import Flow
from hetpipe.splitting.export.custom_functions import FunctionCall
from hetpipe.splitting.export.guards import graph_inputs
from hetpipe.splitting.export.trace import Modes
from hetpipe.splitting.graph import MOST_GRAPHS, Traffic
from hetpipe.splitting.interface import Value
from hetpipe.splitting.layer_map import LayerMap
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.weights.model_tensors import ModelTensors

aten = torch.ops.aten


@dataclass(frozen=True)
class OperatorSegment:
    code: Callable[..., Any]
    tensors: ModelTensors
    reads: list[str]
    writes: list[str]

    def __call__(
        self, inputs: Sequence[Any], *, started: Callable[[], object] | None = None
    ) -> list[Value] | dict[str, Value]:
        if started is not None:
            started()
        held = {name: self.tensors.current(name) for name in self.reads}
        # The backward pass may need a buffer as it is now, when later minibatches have changed it again.
        copies = {name: held[name].detach().clone() for name in self.writes}
        arguments = [copies[name] if name in copies else held[name] for name in self.reads]
        # With the grad mode set, an error inside one of the model's no_grad blocks cannot leave it off.
        with torch.set_grad_enabled(torch.is_grad_enabled()):
            outputs = self.code(*inputs, *arguments)
        if copies:
            with torch.no_grad():
                torch._foreach_copy_([held[name] for name in copies], list(copies.values()))
        return dict(outputs) if isinstance(outputs, Mapping) else list(outputs)


class CutGraph:
    """One exported graph of the model, with a position for each cut between its layers."""

    def __init__(self, flow: Flow, layer_map: LayerMap, tensors: ModelTensors) -> None:
        self._tensors = tensors
        self.flow = flow
        self.cuts = place_cuts(flow, layer_map)
        self._journeys: dict[fx.Node, range] = {}
        """Weights that this graph reads on layers that do not keep them, and the layers that they travel to."""
        for node, name in flow.trace.state.items():
            if name in flow.uses and (name in tensors.keys or name in layer_map.changing):
                holders = layer_map.holders(name)
                far = [layer for layer in map(self.layer_at, flow.uses[name]) if layer not in holders]
                self._journeys[node] = range(layer_map.owner(name) + 1, max(far, default=0) + 1)

    def admits(self, batch: Any) -> bool:
        return self.flow.trace.guard.admits(leaves(batch))

    def inputs(self, batch: Any, device: torch.device) -> list[Any]:
        return graph_inputs(leaves(batch), device)

    def traffic(self, layer: int, outputs: Sequence[Any]) -> Traffic:
        if layer == len(self.cuts) - 2:
            return Traffic(0, 0, 0)
        entering = zip(self.entering(layer + 1), outputs, strict=True)
        sizes = {node: value.nbytes for node, value in entering if isinstance(value, Tensor)}
        growing = {node: size for node, size in sizes.items() if node in self.flow.from_batch}
        passed_on = set(self.entering(layer))
        made = sum(size for node, size in growing.items() if node not in passed_on)
        return Traffic(made, sum(growing.values()), sum(sizes.values()) - sum(growing.values()))

    def sources(self, layer: int) -> list[int]:
        read = {source for step in self._steps(layer, layer) for source in step.all_input_nodes}
        earlier = enumerate(self.flow.trace.steps[: self.cuts[layer]])
        positions = [at for at, step in earlier if step in read and isinstance(step.meta.get("val"), Tensor)]
        return sorted(set(map(self.layer_at, positions)))

    def signature(self, layer: int) -> Hashable:
        def outline(node: fx.Node) -> str:
            value = node.meta.get("val")
            if not isinstance(value, Tensor):
                return type(value).__name__
            return f"{value.dtype} {value.shape} {self.flow.trace.state.get(node) in self._tensors.trainable}"

        steps = self._steps(layer, layer)
        return tuple((str(step.target), outline(step), *map(outline, step.all_input_nodes)) for step in steps)

    def check_variety(self, outlines: Sequence[Mapping[str, Any]], minibatches: int) -> None:
        guard = self.flow.trace.guard
        if minibatches > MOST_GRAPHS and (guard.baked() or guard.narrowed_at):
            new = {guard.fingerprint(outline) for outline in outlines if not guard.admits(outline)}
            if len(outlines) > 16 and len(new) >= 0.8 * len(outlines):
                raise self.too_many()

    def too_many(self) -> Unsplittable:
        guard = self.flow.trace.guard
        if baked := guard.baked():
            cause = f"each new value of {', '.join(baked)} needs a graph of its own"
            return Unsplittable(cause, "have Task.collate make that a tensor", guard.narrowed_at)
        mend = "use x.shape[i] in place of len(x) or int(...), or pad batches to a few lengths"
        return Unsplittable("each new shape of batch needs a graph of its own", mend, guard.narrowed_at)

    def _steps(self, first_layer: int, last_layer: int) -> list[fx.Node]:
        return self.flow.trace.steps[self.cuts[first_layer] : self.cuts[last_layer + 1]]

    def layer_at(self, position: int) -> int:
        return bisect_right(self.cuts[:-1], position) - 1

    def entering(self, layer: int) -> list[fx.Node]:
        """The values that a stage starting at this layer is given, weights of earlier layers included."""
        if layer == 0:
            return self.flow.trace.inputs
        return self.flow.alive[self.cuts[layer]] + [node for node, way in self._journeys.items() if layer in way]

    def segment(
        self, first_layer: int, last_layer: int, device: torch.device, compile: bool = False
    ) -> OperatorSegment:
        trace, start = self.flow.trace, self.cuts[first_layer]
        steps, is_last = self._steps(first_layer, last_layer), last_layer == len(self.cuts) - 2
        results: Any = trace.outputs if is_last else self.entering(last_layer + 1)
        needed = [source for step in steps for source in step.all_input_nodes]
        fx.map_arg(results, needed.append)

        writer = _Writer(device)
        entering = self.entering(first_layer)
        supplied = [node for node in dict.fromkeys(needed) if node in trace.state and node not in entering]
        for node in [*entering, *supplied]:
            writer.values[node] = writer.graph.placeholder(node.name)
        for node in dict.fromkeys(needed):
            if node in trace.constants:
                writer.values[node] = writer.attribute(trace.constants[node].detach().to(device))
        for node in entering:
            if isinstance(node.meta["val"], Tensor) and self.flow.needs_own_copy(node, start):
                dense: dict[str, Any] = {"memory_format": torch.contiguous_format}
                writer.values[node] = writer.graph.call_function(aten.clone.default, (writer.values[node],), dense)
        for step in steps:
            writer.write(step)
        reads = [trace.state[node] for node in supplied]
        writes = [name for name in reads if name in self.flow.written]
        code = writer.finish(results).forward
        return OperatorSegment(torch.compile(code) if compile else code, self._tensors, reads, writes)


class _Writer:
    def __init__(self, device: torch.device) -> None:
        self.graph = fx.Graph()
        self.values: dict[fx.Node, fx.Node] = {}
        self._root = nn.Module()
        self._attributes = 0
        self._device = device
        self._modes = Modes()
        self._saved: fx.Node | None = None

    def attribute(self, value: object) -> fx.Node:
        self._attributes += 1
        name = f"constant_{self._attributes}"
        setattr(self._root, name, value)
        return self.graph.create_node("get_attr", name)

    def write(self, step: fx.Node) -> None:
        self._switch(step.meta["modes"])
        args = list(fx.node.map_aggregate(step.args, self._translate))
        for index, value in step.meta["objects"].items():
            args[index] = self.attribute(self._moved(value))
        kwargs: Any = fx.node.map_aggregate(step.kwargs, self._translate)
        self.values[step] = self.graph.create_node(step.op, step.target, tuple(args), dict(kwargs), step.name)

    def finish(self, results: Any) -> fx.GraphModule:
        self._switch(Modes())
        self.graph.output(fx.map_arg(results, self.values.__getitem__))
        return fx.GraphModule(self._root, self.graph)

    def _translate(self, argument: Any) -> Any:
        if isinstance(argument, fx.Node):
            return self.values[argument]
        return self._device if isinstance(argument, torch.device) and argument.type == "cpu" else argument

    def _moved(self, code: fx.GraphModule | FunctionCall) -> fx.GraphModule | FunctionCall:
        if isinstance(code, FunctionCall):
            return replace(code, arguments=[self._translate(argument) for argument in code.arguments])
        moved = copy.deepcopy(code)
        for module in moved.modules():
            if isinstance(module, fx.GraphModule):
                for node in module.graph.nodes:
                    if isinstance(node.kwargs.get("device"), torch.device):
                        node.update_kwarg("device", self._device)
                module.recompile()
        return moved

    def _switch(self, modes: Modes) -> None:
        if modes == self._modes:
            return
        if self._saved is not None:
            self.graph.call_function(leave_modes, (self._saved,))
        self._modes, self._saved = modes, None
        if modes != Modes():
            # Code that names its tensors' device type was traced as "cpu".
            casts: Any = [(self._device.type if kind == "cpu" else kind, *rest) for kind, *rest in modes.autocast]
            self._saved = self.graph.call_function(enter_modes, (modes.no_grad, casts))


def enter_modes(no_grad: bool, casts: Sequence[tuple[str, torch.dtype | None, bool]]) -> list[Any]:
    contexts: list[Any] = [torch.autocast(*cast) for cast in casts] + ([torch.no_grad()] if no_grad else [])
    for context in contexts:
        context.__enter__()
    return contexts


def leave_modes(contexts: list[Any]) -> None:
    for context in reversed(contexts):
        context.__exit__(None, None, None)
