"""Prepares the values that cross a cut for their journey, and restores them after it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.wire import decode_batch, encode_batch
from hetpipe.protocol import Batch, Carried
from hetpipe.splitting.interface import Value
from hetpipe.transport.wire import dtype_named
from hetpipe_core.api.job import Precision

_NARROW = {"bf16": torch.bfloat16, "fp16": torch.float16}


def carry(values: Iterable[Value]) -> list[Carried]:
    """The values without their autograd graph."""
    return [
        Carried(value=value.detach(), dtype=str(value.dtype), requires_grad=value.requires_grad)
        if isinstance(value, Tensor)
        else Carried(value=value)
        for value in values
    ]


def narrow(carried: Carried, precision: Precision, gradient: bool = False) -> Carried:
    """At 16-bit precision, activations and gradients are sent at that size. Data, such as labels, never is.

    It reads the tensor's values, so it belongs in a link's thread.
    """
    if not isinstance(carried.value, Tensor):
        return carried
    tensor = carried.value.to_dense()
    if precision in _NARROW and tensor.dtype == torch.float32 and tensor.dim() and (gradient or carried.requires_grad):
        smaller = tensor.to(_NARROW[precision])
        tensor = smaller if smaller.isfinite().all() else tensor
    return carried if tensor is carried.value else carried.model_copy(update={"value": tensor})


def restore(carried: Carried) -> Value:
    if not isinstance(carried.value, Tensor) or carried.dtype is None:
        return carried.value
    return carried.value.to(dtype_named(carried.dtype)).requires_grad_(carried.requires_grad)


def pack_batch(batch: Any) -> Batch:
    """With copies of its tensors, since the model may change them in place before they are sent."""
    tree, tensors = encode_batch(batch)
    return Batch(tree=tree, tensors=[tensor.clone() for tensor in tensors])


def unpack_batch(packed: Batch | None) -> Any:
    assert packed is not None, "the first stage did not send the batch"
    return decode_batch(packed.tree, [tensor.to("cpu", copy=True) for tensor in packed.tensors])


def holds_nan(carried: Sequence[Carried], infinity_too: bool = False) -> bool:
    tensors = [each.value for each in carried if isinstance(each.value, Tensor) and each.value.is_floating_point()]
    suspects = [tensor for tensor in tensors if tensor.element_size() == 1 or not math.isfinite(tensor.sum())]
    return any((~tensor.isfinite() if infinity_too else tensor.isnan()).any() for tensor in suspects)
