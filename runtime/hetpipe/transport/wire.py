"""The wire format. A message describes its own shapes and types, and nothing in it is unpickled.

It starts with one frame: a length, a JSON header, and the small tensors. Larger tensors follow one by one.
"""

import base64
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hetpipe import protocol
from hetpipe.protocol import Message

FRAME_BYTES = 1 << 19
"""Small tensors may fill half of it. Copying that much costs less than the round trip that Gloo needs for each part."""
_ALIGN = 16
_DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}
_KINDS = {name: kind for name, kind in vars(protocol).items() if isinstance(kind, type) and issubclass(kind, Message)}
_TENSOR, _BYTES = "\0tensor", "\0bytes"
"""The keys of the JSON objects that stand for those. No name of a weight or metric is like them."""


class TensorSpec(NamedTuple):
    dtype: str
    shape: list[int]
    position: int | None
    """Where it lies after the header, or None if it follows the frame."""
    direct: bool
    """Whether it comes straight from device to device."""

    @property
    def size(self) -> int:
        return math.prod(self.shape) * dtype_named(self.dtype).itemsize

    def allocate(self, **options: Any) -> Tensor:
        return torch.empty(self.shape, dtype=dtype_named(self.dtype), **options)


class Envelope(NamedTuple):
    """A message without its tensors."""

    kind: str
    fields: str
    """As JSON."""

    def open(self, tensors: Sequence[Tensor]) -> Message:
        def restore(item: dict[str, Any]) -> Any:
            if _BYTES in item:
                return base64.b64decode(item[_BYTES])
            return tensors[item[_TENSOR]] if _TENSOR in item else item

        return _KINDS[self.kind].model_validate(json.loads(self.fields, object_hook=restore))


def take_apart(message: Message) -> tuple[Envelope, list[Tensor]]:
    tensors: list[Tensor] = []

    def set_aside(value: Tensor | bytes) -> dict[str, int | str]:
        if isinstance(value, bytes):
            return {_BYTES: base64.b64encode(value).decode()}
        tensors.append(value.detach().resolve_conj().resolve_neg().contiguous())
        return {_TENSOR: len(tensors) - 1}

    fields = json.dumps(message.model_dump(), default=set_aside, separators=(",", ":"))
    return Envelope(type(message).__name__, fields), tensors


def dtype_named(name: str) -> torch.dtype:
    return _DTYPES[name]


def raw(tensor: Tensor) -> Tensor:
    """A contiguous tensor's bytes, sharing its memory."""
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8)


def encode(envelope: Envelope, tensors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The frame, and the tensors that must follow it."""
    specs, inline, following, used = [], [], [], 0
    for tensor in tensors:
        fits = tensor.nbytes == 0 or (not tensor.is_cuda and used + tensor.nbytes <= FRAME_BYTES // 2)
        specs.append(TensorSpec(str(tensor.dtype), list(tensor.shape), used if fits else None, tensor.is_cuda))
        if not fits:
            following.append(tensor)
        elif tensor.nbytes:
            inline.append((used, tensor))
            used += _aligned(tensor.nbytes)
    header = json.dumps([*envelope, specs], separators=(",", ":")).encode()
    body = _aligned(8 + len(header))
    frame = np.zeros(body + used, np.uint8)
    frame[:8].view("<u4")[:] = (len(header), len(frame))
    frame[8 : 8 + len(header)] = np.frombuffer(header, np.uint8)
    for position, tensor in inline:
        frame[body + position : body + position + tensor.nbytes] = raw(tensor).numpy()
    return torch.from_numpy(frame), following


def frame_size(start: Tensor) -> int:
    return int(start.numpy()[:8].view("<u4")[1])


def decode(frame: Tensor) -> tuple[Envelope, list[TensorSpec], Tensor]:
    """The envelope, what its tensors are like, and the bytes of the small ones."""
    data = frame.numpy()
    length = int(data[:8].view("<u4")[0])
    kind, fields, specs = json.loads(data[8 : 8 + length].tobytes())
    return Envelope(kind, fields), [TensorSpec(*spec) for spec in specs], frame[_aligned(8 + length) :]


def _aligned(size: int) -> int:
    return size + -size % _ALIGN
