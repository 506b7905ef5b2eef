"""A model and its loss as one flat list of operations."""

import operator
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor, fx
from torch.amp import autocast_mode

from hetpipe.splitting.export.custom_functions import OPERATOR, FunctionCall
from hetpipe.splitting.export.guards import Guard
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
    """The model's parameters and buffers, by their names in ModelTensors."""
    constants: dict[fx.Node, Tensor]
    steps: list[fx.Node]
    outputs: dict[str, Any]
    guard: Guard
    output_lines: list[str] = field(default_factory=list)
    """The user's lines that print or write something, which the graph leaves out."""


def module_path(node: fx.Node) -> str:
    """The name of the innermost module that ran this operation; empty for the loss and the model's own forward."""
    paths = [path for path, _ in node.meta.get("nn_module_stack", {}).values() if path.startswith("model.")]
    return str(paths[-1].removeprefix("model.")) if paths else ""


def source_line(node: fx.Node) -> str | None:
    frames = re.findall(r'File "(.+)", line (\d+)', node.meta.get("stack_trace") or "")
    return next((describe_line(name, int(number)) for name, number in reversed(frames) if is_model_code(name)), None)


class Copier:
    """Copies an exported graph. Each step notes its modes, so that a cut may fall inside a `no_grad` block."""

    def __init__(self, calls: Sequence[FunctionCall]) -> None:
        self.graph = fx.Graph()
        self._calls = calls
        self._modes = Modes()

    def source(self, exported: fx.Node) -> fx.Node:
        node = self.graph.placeholder(exported.name)
        node.meta["val"] = exported.meta.get("val")
        return node

    def copy(self, module: fx.GraphModule, sources: Sequence[fx.Node]) -> list[Any]:
        """Returns the graph's results."""
        values: dict[fx.Node, Any] = dict(zip(module.graph.find_nodes(op="placeholder"), sources, strict=True))
        for node in module.graph.nodes:
            if node.op == "get_attr":
                values[node] = operator.attrgetter(node.target)(module)
            elif node.op == "call_function" and not self._follow_modes(node.target, node.args):
                values[node] = self._copy_call(node, *fx.map_arg((node.args, node.kwargs), values.__getitem__))
        return list(fx.map_arg(module.graph.output_node().args, values.__getitem__)[0])  # type: ignore[arg-type]

    def _follow_modes(self, target: object, args: Sequence[Any]) -> bool:
        no_grad, casts = self._modes
        if target is torch._C._set_grad_enabled:
            self._modes = Modes(not args[0], casts)
        elif target is autocast_mode._enter_autocast:
            self._modes = Modes(no_grad, (*casts, (args[0], args[1], args[2])))
        elif target is autocast_mode._exit_autocast:
            self._modes = Modes(no_grad, casts[:-1])
        else:
            return False
        return True

    def _copy_call(self, node: fx.Node, args: Any, kwargs: Any) -> fx.Node | None:
        target = node.target
        if target is aten._assert_tensor_metadata.default:  # it would insist on the CPU
            return None
        if target is OPERATOR:
            target, args = call_function, (self._calls[args[0]], *args[1:])
        # Objects that code cannot spell, such as the branches of torch.cond, are kept beside the node.
        objects = {index: item for index, item in enumerate(args) if isinstance(item, fx.GraphModule | FunctionCall)}
        args = tuple(None if index in objects else item for index, item in enumerate(args))
        made = self.graph.create_node("call_function", target, args, dict(kwargs))
        kept: dict[str, Any] = {
            key: node.meta[key] for key in ("val", "nn_module_stack", "stack_trace") if key in node.meta
        }
        made.meta.update(kept, modes=self._modes, objects=objects)
        return made


@contextmanager
def mode_switches_kept() -> Iterator[None]:
    """Export would wrap `no_grad` and `autocast` blocks in subgraphs, and lose a `no_grad` inside an `autocast`."""
    with ExitStack() as stack:
        for name in ("replace_set_grad_with_hop_pass", "replace_autocast_with_hop_pass"):
            stack.enter_context(patch(f"torch._export.passes.{name}.{name}", lambda *graph: graph))
        yield


def call_function(call: FunctionCall, tensors: Sequence[Tensor], sizes: Sequence[int]) -> list[Tensor]:
    return call(tensors, sizes)
