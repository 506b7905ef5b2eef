"""Puts a worker's NCCL transfers into one order that all of its stages agree on.

A stage has up to four communicators, each in a thread of its own. NCCL may hang for ever if two of them are at work on
one card and another card starts them in the other order. So a transfer runs only while both ends hold their process's
lock, and is over before they let go. The earlier stage always takes its lock first, so no circle of waits can form.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Turns:
    """One end of one link."""

    lock: threading.Lock
    """Shared by all links of the process."""
    earlier: bool
    """Whether this end's stage comes before the other's."""

    @contextmanager
    def take(self, signal: Callable[[], None], await_signal: Callable[[], None]) -> Iterator[None]:
        """Both ends call it for the same transfer. The two functions pass a signal between them."""
        if not self.earlier:
            await_signal()
        with self.lock:
            signal()
            if self.earlier:
                await_signal()
            yield
