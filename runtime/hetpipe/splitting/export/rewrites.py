"""Changes to an exported graph that keep its meaning and make it safe to cut."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import fx

from hetpipe.splitting.export.aliasing import Memory, written_by
from hetpipe.splitting.export.trace import Modes, call_function

aten = torch.ops.aten


def tidy(graph: fx.Graph, assignments: Mapping[fx.Node, fx.Node]) -> None:
    for buffer, value in assignments.items():
        _assign(graph, buffer, value)
    graph.eliminate_dead_code(_has_effect)
    _loosen_views(graph)


def _assign(graph: fx.Graph, buffer: fx.Node, value: fx.Node) -> None:
    """Turns `self.buffer = value`, which export drops, into a copy as soon as the value is made."""
    order = {node: index for index, node in enumerate(graph.nodes)}
    steps = [node for node in graph.nodes if node.op != "placeholder"]
    ready = max([value, *Memory(graph.nodes).writes_to(value)], key=order.__getitem__)
    before = ready.next if ready.op != "placeholder" else steps[0]
    if buffer.users:
        # Later steps and the backward pass may need the old value, which an assignment does not overwrite.
        first = min([*buffer.users, before], key=order.__getitem__)
        old = _insert_before(first, aten.clone.default, buffer)
        old.meta["val"] = buffer.meta["val"].clone()
        buffer.replace_all_uses_with(old, lambda user: user is not old)
    _insert_before(before, aten.copy_.default, buffer, value).meta["modes"] = Modes(no_grad=True)


def _insert_before(step: fx.Node, target: Any, *args: fx.Node) -> fx.Node:
    with step.graph.inserting_before(step):
        node = step.graph.call_function(target, args)
    node.meta.update(modes=Modes(), objects={}, nn_module_stack=step.meta.get("nn_module_stack", {}))
    return node


def _has_effect(node: fx.Node) -> bool:
    """Unused random draws stay, so that later ones get the numbers that they get in plain PyTorch."""
    return node.is_impure(impure_random=True) or bool(written_by(node)) or node.target is call_function


def _loosen_views(graph: fx.Graph) -> None:
    """A `view` was traced for certain strides. After a cut, or from another device's kernel, they may differ."""
    memory = Memory(graph.nodes)
    for node in graph.find_nodes(op="call_function", target=aten.view.default):
        if not memory.writes_to(node):
            node.target = aten.reshape.default
    for node in graph.find_nodes(op="call_function", target=aten.view_as.default):
        if not memory.writes_to(node):
            node.target = aten.reshape_as.default
