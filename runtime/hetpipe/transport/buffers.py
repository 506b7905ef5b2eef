"""Reuses host memory for large tensors that arrive. Faulting in new pages takes as long as the transfer itself."""

import weakref
from collections import deque

import torch
from torch import Tensor

from hetpipe.transport.wire import TensorSpec, dtype_named

SMALLEST_BYTES = 1 << 22
"""The C library's heap reuses smaller blocks by itself."""
MOST_SPARES = 2


class Buffers:
    """A buffer comes back when nothing uses its tensor's memory any more, views and autograd included."""

    def __init__(self) -> None:
        self._spares: deque[Tensor] = deque(maxlen=MOST_SPARES)

    def lend(self, spec: TensorSpec) -> Tensor:
        """For one thread. Any thread may drop the tensor."""
        if spec.size < SMALLEST_BYTES:
            return spec.allocate()
        buffer = self._take(spec.size)
        loan = buffer.numpy()[: spec.size]
        weakref.finalize(loan, self._spares.append, buffer).atexit = False
        return torch.from_numpy(loan).view(dtype_named(spec.dtype)).view(spec.shape).detach()

    def _take(self, size: int) -> Tensor:
        for _ in range(len(self._spares)):
            spare = self._spares.pop()
            if size <= len(spare) <= size * 5 // 4:
                return spare
            self._spares.appendleft(spare)
        return torch.empty(size, dtype=torch.uint8)
