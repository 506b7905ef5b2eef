"""Turns the values that cross a cut into a message's fields and tensors, and back."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hetpipe.splitting.interface import Value
from hetpipe.transport.wire import Message, dtype_named
from hetpipe_core.api.job import Precision

_NARROW = {"bf16": torch.bfloat16, "fp16": torch.float16}


def pack(kind: str, values: Sequence[Value], precision: Precision, **fields: Any) -> Message:
    """At 16-bit precision, activations and gradients are sent at that size. Data, such as labels, never is."""
    tensors, entries = [], list[Any]()
    for value in values:
        if not isinstance(value, Tensor):
            entries.append(value)
            continue
        entries.append({"dtype": str(value.dtype), "requiresGrad": value.requires_grad})
        tensor = value.detach().to_dense()
        if precision in _NARROW and tensor.dtype == torch.float32 and (value.requires_grad or kind == "gradients"):
            narrow = tensor.to(_NARROW[precision])
            if tensor.dim() and narrow.isfinite().all():
                tensor = narrow
        tensors.append(tensor)
    return Message(kind, {**fields, "values": entries}, tensors)


def unpack(message: Message) -> list[Value]:
    tensors = iter(message.tensors)
    return [
        next(tensors).to(dtype_named(entry["dtype"])).requires_grad_(entry["requiresGrad"])
        if isinstance(entry, dict)
        else entry
        for entry in message["values"]
    ]
