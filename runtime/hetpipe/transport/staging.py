"""Moves tensors between a GPU and pinned memory on a side stream, so that the copies overlap with compute."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class Staging:
    """On the CPU it does nothing."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.pinned = device.type == "cuda"
        self._stream = torch.cuda.Stream(device) if self.pinned else None

    def to_host(self, tensors: list[Tensor]) -> tuple[list[Tensor], Any]:
        """Start copying. The copies may be read once the returned event, if there is one, has happened."""
        if self._stream is None:
            return tensors, None
        self._stream.wait_stream(torch.cuda.current_stream(self.device))
        with torch.cuda.stream(self._stream):
            copies = [self._pin(tensor) if tensor.is_cuda else tensor for tensor in tensors]
        return copies, self._stream.record_event()

    def to_device(self, tensor: Tensor) -> Tensor:
        if self._stream is None:
            return tensor
        with self.aside():
            tensor = tensor.to(self.device, non_blocking=True)
        tensor.record_stream(torch.cuda.default_stream(self.device))
        return tensor

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Run the block's device work on the side stream, and wait for it."""
        if self._stream is None:
            yield
            return
        with torch.cuda.device(self.device), torch.cuda.stream(self._stream):
            yield
        self._stream.synchronize()

    def _pin(self, tensor: Tensor) -> Tensor:
        assert self._stream is not None
        tensor.record_stream(self._stream)
        return torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor, non_blocking=True)
