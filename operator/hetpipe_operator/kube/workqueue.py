"""Keys that are due, each handed to one thread at a time."""

import heapq
import math
import threading
import time

Key = tuple[str, str]
"""A namespace and a name."""


class WorkQueue:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._urgent: dict[Key, None] = {}
        self._background: dict[Key, None] = {}
        self._busy: set[Key] = set()
        self._due: dict[Key, float] = {}
        self._timers: list[tuple[float, Key]] = []

    def add(self, key: Key, background: bool = False) -> None:
        """Background keys go when no other is ready, so that a sweep over all jobs delays none."""
        with self._changed:
            if not background:
                self._background.pop(key, None)
                self._urgent[key] = None
            elif key not in self._urgent:
                self._background[key] = None
            self._changed.notify()

    def take(self) -> Key:
        with self._changed:
            while True:
                self._fire_timers()
                for ready in (self._urgent, self._background):
                    if key := next((key for key in ready if key not in self._busy), None):
                        del ready[key]
                        self._due.pop(key, None)
                        self._busy.add(key)
                        self._changed.notify()  # another thread takes over watching the timers
                        return key
                self._changed.wait(self._timers[0][0] - time.monotonic() if self._timers else None)

    def done(self, key: Key, again_in: float = math.inf) -> None:
        with self._changed:
            self._busy.discard(key)
            if again_in < math.inf:
                self._due[key] = time.monotonic() + again_in
                heapq.heappush(self._timers, (self._due[key], key))
            self._changed.notify()

    def _fire_timers(self) -> None:
        while self._timers and self._timers[0][0] <= time.monotonic():
            due, key = heapq.heappop(self._timers)
            if self._due.get(key) == due:
                self._background.pop(key, None)
                self._urgent[key] = None
