"""The wire format. A message describes its own shapes and types, and nothing in it is unpickled.

It starts with one frame: a length, a JSON header, and the small tensors. Larger tensors follow one by one.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

FRAME_BYTES = 1 << 19
"""Small tensors may fill half of it. Copying that much costs less than the round trip that Gloo needs for each part."""
_ALIGN = 16
_DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}


@dataclass
class Message:
    kind: str
    fields: dict[str, Any] = field(default_factory=dict)
    tensors: Sequence[Tensor] = ()
    sender: str = ""
    seconds: float = 0.0
    """How long its tensors took to arrive."""

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]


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


def dtype_named(name: str) -> torch.dtype:
    return _DTYPES[name]


def raw(tensor: Tensor) -> Tensor:
    """A contiguous tensor's bytes, sharing its memory."""
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8)


def encode(message: Message, tensors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The frame, and the tensors that must follow it. `tensors` are the message's, made contiguous."""
    layouts, inline, following, used = [], [], [], 0
    for tensor in tensors:
        fits = tensor.nbytes == 0 or (not tensor.is_cuda and used + tensor.nbytes <= FRAME_BYTES // 2)
        layouts.append(TensorSpec(str(tensor.dtype), list(tensor.shape), used if fits else None, tensor.is_cuda))
        if not fits:
            following.append(tensor)
        elif tensor.nbytes:
            inline.append((used, tensor))
            used += _aligned(tensor.nbytes)
    header = json.dumps([message.kind, message.fields, layouts], separators=(",", ":")).encode()
    body = _aligned(8 + len(header))
    frame = np.zeros(body + used, np.uint8)
    frame[:8].view("<u4")[:] = (len(header), len(frame))
    frame[8 : 8 + len(header)] = np.frombuffer(header, np.uint8)
    for position, tensor in inline:
        frame[body + position : body + position + tensor.nbytes] = raw(tensor).numpy()
    return torch.from_numpy(frame), following


def frame_size(start: Tensor) -> int:
    return int(start.numpy()[:8].view("<u4")[1])


def decode(frame: Tensor) -> tuple[Message, list[TensorSpec], Tensor]:
    """The message without its tensors, their layouts, and the bytes of the small ones."""
    data = frame.numpy()
    length = int(data[:8].view("<u4")[0])
    kind, fields, layouts = json.loads(data[8 : 8 + length].tobytes())
    return Message(kind, fields), [TensorSpec(*layout) for layout in layouts], frame[_aligned(8 + length) :]


def _aligned(size: int) -> int:
    return size + -size % _ALIGN
