"""Lets a link's thread work on a GPU through a stream of its own, so that its copies overlap with compute."""

import os
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

DELAY_VARIABLE = "HETPIPE_LINK_DELAY_SECONDS"
"""For tests: links and their streams pause at random for up to this long, which exposes a missing wait."""
_CYCLES_PER_SECOND = 1.5e9


class Staging:
    """On the CPU it does nothing."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._longest_delay = float(os.environ.get(DELAY_VARIABLE, 0))
        self._delays = random.Random()

    def mark(self) -> Any:
        """An event after all that the calling thread has given the card so far."""
        return None if self._stream is None else torch.cuda.current_stream(self.device).record_event()

    @contextmanager
    def aside(self, after: Any = None) -> Iterator[None]:
        """Run the block's device work on the side stream once `after` has happened, and wait for it."""
        if self._stream is None:
            self._delay()
            yield
            return
        if after is not None:
            after.synchronize()  # not only the stream's wait, since the block may read what was copied to the host
        with torch.cuda.stream(self._stream):
            self._delay()
            yield
        self.wait()

    def wait(self) -> None:
        if self._stream is not None:
            self._stream.record_event().synchronize()

    def to_host(self, tensors: list[Tensor]) -> list[Tensor]:
        """Call it within `aside`."""
        copies = [tensor.to("cpu", non_blocking=True) for tensor in tensors]  # into pinned memory
        self.wait()
        return copies

    def to_device(self, tensor: Tensor) -> Tensor:
        """Call it within `aside`. The stage's own stream may use the result afterwards."""
        if self._stream is None:
            return tensor
        tensor = tensor.to(self.device, non_blocking=True)
        tensor.record_stream(torch.cuda.default_stream(self.device))
        return tensor

    def _delay(self) -> None:
        if not self._longest_delay:
            return
        time.sleep(self._delays.uniform(0, self._longest_delay))
        if self._stream is not None:
            torch.cuda._sleep(int(self._delays.uniform(0, self._longest_delay) * _CYCLES_PER_SECOND))
