"""Which values of a graph share memory, and which operations write to it."""

import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils import _pytree as pytree

_STATISTICS = ("running_mean", "running_var", "running_min", "running_max", "scale", "zero_point")


def written_arguments(target: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> list[Any]:
    """The arguments that an operator changes in place."""
    arguments = list(_arguments(target, args, kwargs))
    given = {argument.name: value for argument, value in arguments}
    # Normalisation and fake quantisation update their statistics without declaring it.
    updates = bool(given.get("training") or given.get("use_input_stats") or "running_min" in given)
    return [
        value
        for argument, value in arguments
        if (argument.alias_info and argument.alias_info.is_write) or (updates and argument.name in _STATISTICS)
    ]


def written_by(node: fx.Node) -> list[fx.Node]:
    return _nodes(written_arguments(node.target, node.args, node.kwargs))


def storage(node: fx.Node) -> StorageWeakRef | None:
    value = node.meta.get("val")
    if isinstance(value, Tensor) and value.layout == torch.strided:
        return StorageWeakRef(value.untyped_storage())
    return None


class Memory:
    """Groups the values that may be views of one another. `reshape`, for one, copies or not according to strides."""

    def __init__(self, nodes: Iterable[fx.Node]) -> None:
        self._parent: dict[fx.Node, fx.Node] = {}
        first: dict[StorageWeakRef, fx.Node] = {}
        steps = list(nodes)
        for node in steps:
            for other in _may_alias(node):
                self._join(node, other)
            if (key := storage(node)) is not None:
                self._join(node, first.setdefault(key, node))
        self._writers: dict[fx.Node, list[fx.Node]] = defaultdict(list)
        for node in steps:
            for written in written_by(node):
                self._writers[self.group(written)].append(node)

    def group(self, node: fx.Node) -> fx.Node:
        while node in self._parent:
            node = self._parent[node]
        return node

    def writes_to(self, node: fx.Node) -> list[fx.Node]:
        return self._writers.get(self.group(node), [])

    def _join(self, one: fx.Node, other: fx.Node) -> None:
        if self.group(one) is not self.group(other):
            self._parent[self.group(one)] = self.group(other)


def _may_alias(node: fx.Node) -> list[fx.Node]:
    if node.target is operator.getitem:
        source = node.all_input_nodes[0]
        return [source] if _may_alias(source) else []
    schema = getattr(node.target, "_schema", None)
    if schema is None or not any(result.alias_info for result in schema.returns):
        return []
    arguments = _arguments(node.target, node.args, node.kwargs)
    aliased = [value for argument, values in arguments if argument.alias_info for value in _nodes(values)]
    return [value for value in aliased if _dtype(value) == _dtype(node) or None in (_dtype(value), _dtype(node))]


def _dtype(node: fx.Node) -> torch.dtype | None:
    return getattr(node.meta.get("val"), "dtype", None)


def _arguments(target: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
    schema = getattr(target, "_schema", None)
    for index, argument in enumerate(schema.arguments if schema else ()):
        yield argument, args[index] if index < len(args) else kwargs.get(argument.name)


def _nodes(values: Any) -> list[fx.Node]:
    return [value for value in pytree.tree_leaves(values) if isinstance(value, fx.Node)]
