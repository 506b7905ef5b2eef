"""Metrics that no single pass through the pipeline can give, such as those that call `generate`.

The last stage runs the user's function as it is. It asks the other stages for the weights of a block just before it
calls that block, and drops them afterwards.
"""

import functools
import json
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from hetpipe.data.batches import to_device
from hetpipe.data.classes import find_class
from hetpipe.data.wire import decode_batch, encode_batch
from hetpipe.splitting.blocks.compilation import compilation_off
from hetpipe.splitting.blocks.modules import Block, find_blocks
from hetpipe.splitting.blocks.steps import WEIGHT_QUERIES, attribute_set, flatten, label_of
from hetpipe.splitting.interface import Neighbour, Value
from hetpipe.splitting.objective import call_objective, set_mode
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe.weights.subclasses import is_wrapper

KEPT_BYTES = 256 * 2**20
"""So much of the other stages' weights stays until the batch is done. The rest is fetched for every use."""


def lend_weights(
    tensors: ModelTensors, owned: Collection[str], upstream: Neighbour | None, downstream: Neighbour
) -> None:
    """Answers requests until the last stage is done. A request is a list of names, and an empty one is the end."""
    while names := _unpack(downstream.receive()):
        found = {name: _taken_apart(tensors.tensors[name]) for name in names if name in owned}
        if earlier := [name for name in names if name not in found]:
            assert upstream is not None
            upstream.send(_pack(earlier))
            found |= _unpack(upstream.receive())
        downstream.send(_pack(found))
    if upstream is not None:
        upstream.send(_pack([]))


def metrics_on_lent_weights(
    task: Task, tensors: ModelTensors, foreign: Collection[str], batch: Any, upstream: Neighbour, device: torch.device
) -> dict[str, Value]:
    borrower = _Borrower(tensors, foreign, upstream, device)
    set_mode(task.model, False)
    with ExitStack() as stack:
        stack.callback(set_mode, task.model, True)
        tensors.place([name for name in tensors.slots if name not in foreign], device)
        for block in find_blocks(task.model, tensors):
            call = functools.partial(borrower.call, block, block.module._call_impl)
            stack.enter_context(attribute_set(block.module, "_compiled_call_impl", call))
        with compilation_off(), borrower:
            metrics = call_objective(task, "metrics", to_device(batch, device))
    upstream.send(_pack([]))
    return metrics


class _Borrower(TorchFunctionMode):
    """As a mode, it catches the uses of weights outside their own blocks."""

    def __init__(
        self, tensors: ModelTensors, foreign: Collection[str], upstream: Neighbour, device: torch.device
    ) -> None:
        super().__init__()
        self._tensors, self._upstream, self._device = tensors, upstream, device
        self._foreign = {id(tensors.tensors[name]): name for name in foreign}
        self._kept: dict[str, Tensor] = {}
        self._room = KEPT_BYTES

    def call(self, block: Block, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        names = [name for name in block.names if id(self._tensors.current(name)) in self._foreign]
        with self._tensors.replaced(self._fetch(names)):
            return function(*args, **kwargs)

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        names = [self._foreign[id(leaf)] for leaf in flatten([args, kwargs]) if id(leaf) in self._foreign]
        if names and label_of(func) == "device":
            return self._device
        if names and label_of(func) not in WEIGHT_QUERIES:
            lent = self._fetch(names)
            args, kwargs = tree_map(lambda leaf: lent.get(self._foreign.get(id(leaf), ""), leaf), (args, kwargs))
        return func(*args, **(kwargs or {}))

    def _fetch(self, names: list[str]) -> dict[str, Tensor]:
        found = {name: self._kept[name] for name in names if name in self._kept}
        if missing := [name for name in names if name not in found]:
            self._upstream.send(_pack(missing))
            for name, parts in _unpack(self._upstream.receive()).items():
                found[name] = _put_together(*parts)
                if (size := found[name].numel() * found[name].element_size()) <= self._room:
                    self._kept[name], self._room = found[name], self._room - size
        return found


def _pack(value: Any) -> list[Value]:
    encoded, tensors = encode_batch(value)
    return [json.dumps(encoded).encode(), *(tensor.detach() for tensor in tensors)]


def _unpack(values: Sequence[Any]) -> Any:
    return decode_batch(json.loads(values[0]), values[1:])


def _taken_apart(tensor: Any) -> tuple[Any, ...]:
    """A quantised weight travels as it is stored."""
    if is_wrapper(tensor):
        inner, context = tensor.__tensor_flatten__()
        parts = {attribute: _taken_apart(getattr(tensor, attribute)) for attribute in inner}
        return parts, context, (type(tensor).__module__, type(tensor).__qualname__, tensor.shape, tensor.stride())
    attributes = {key: value for key, value in vars(tensor).items() if not isinstance(value, nn.Module)}
    return tensor.data, attributes, None


def _put_together(content: Any, context: Any, wrapper: Any) -> Any:
    if wrapper is None:
        vars(content).update(context)
        return content
    module, name, shape, strides = wrapper
    kind: Any = find_class(module, name)
    inner = {attribute: _put_together(*parts) for attribute, parts in content.items()}
    return kind.__tensor_unflatten__(inner, context, shape, strides)
