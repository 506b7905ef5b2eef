"""A model and its loss as one flat list of operations."""

import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from hetpipe.splitting.custom_functions import OPERATOR, FunctionCall
from hetpipe.splitting.guards import Guard
from hetpipe.splitting.refusal import describe_line, is_model_code

aten = torch.ops.aten


class Modes(NamedTuple):
    """What the model's own `no_grad` and `autocast` blocks set around an operation."""

    no_grad: bool = False
    autocast: tuple[tuple[str, torch.dtype, bool], ...] = ()


@dataclass
class Trace:
    inputs: list[fx.Node]
    """One for each tensor or integer in the batch."""
    state: dict[fx.Node, str]
    """The model's parameters and buffers, by their names in the inventory."""
    constants: dict[fx.Node, Tensor]
    steps: list[fx.Node]
    outputs: dict[str, Any]
    guard: Guard


def module_path(node: fx.Node) -> str:
    """The name of the innermost module that ran this operation; empty for the loss and the model's own forward."""
    paths = [path for path, _ in node.meta.get("nn_module_stack", {}).values() if path.startswith("model.")]
    return str(paths[-1].removeprefix("model.")) if paths else ""


def source_line(node: fx.Node) -> str | None:
    frames = re.findall(r'File "(.+)", line (\d+)', node.meta.get("stack_trace") or "")
    return next((describe_line(name, int(number)) for name, number in reversed(frames) if is_model_code(name)), None)


class Flattener:
    """Copies an exported graph, opening the subgraphs in which export wraps `no_grad` and `autocast` blocks."""

    def __init__(self, calls: Sequence[FunctionCall]) -> None:
        self.graph = fx.Graph()
        self._calls = calls

    def source(self, exported: fx.Node) -> fx.Node:
        node = self.graph.placeholder(exported.name)
        node.meta["val"] = exported.meta.get("val")
        return node

    def copy(self, module: fx.GraphModule, arguments: Sequence[Any], modes: Modes) -> Any:
        values: dict[fx.Node, Any] = dict(zip(module.graph.find_nodes(op="placeholder"), arguments, strict=True))
        for node in module.graph.nodes:
            args: Any = fx.map_arg(node.args, values.__getitem__)
            if node.op == "output":
                return args[0]
            if node.op == "get_attr":
                values[node] = operator.attrgetter(str(node.target))(module)
            elif node.op != "placeholder" and node.target is not aten._assert_tensor_metadata.default:
                values[node] = self._copy_call(node, args, fx.map_arg(node.kwargs, values.__getitem__), modes)

    def _copy_call(self, node: fx.Node, args: Any, kwargs: Mapping[str, Any] | Any, modes: Modes) -> Any:
        target = node.target
        if target is torch.ops.higher_order.wrap_with_set_grad_enabled:
            return self.copy(args[1], args[2:], modes._replace(no_grad=not args[0]))
        if target is torch.ops.higher_order.wrap_with_autocast:
            return self.copy(args[4], args[5:], modes._replace(autocast=(*modes.autocast, tuple(args[:3]))))
        if target is operator.getitem and not isinstance(args[0], fx.Node):
            return args[0][args[1]]
        if target is OPERATOR:
            target, args = call_function, (self._calls[args[0]], *args[1:])
        # Objects that code cannot spell, such as the branches of torch.cond, travel beside the node.
        objects = {index: item for index, item in enumerate(args) if isinstance(item, fx.GraphModule | FunctionCall)}
        args = tuple(None if index in objects else item for index, item in enumerate(args))
        made = self.graph.create_node(node.op, target, args, dict(kwargs))
        kept = {key: node.meta[key] for key in ("val", "nn_module_stack", "stack_trace") if key in node.meta}
        made.meta.update(kept, modes=modes, objects=objects)
        return made


def call_function(call: FunctionCall, tensors: Sequence[Tensor], sizes: Sequence[int]) -> list[Tensor]:
    return call(tensors, sizes)
