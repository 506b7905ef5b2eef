"""Keys that are due, each handed to one thread at a time."""

import heapq
import math
import threading
import time
from enum import IntEnum

Key = tuple[str, str]
"""A namespace and a name."""


class Priority(IntEnum):
    """The first two take turns, so a flood of new keys does not hold up work under way, nor the reverse."""

    UNDER_WAY = 0
    NEW = 1
    SWEEP = 2
    """Served only when the others are empty."""


class WorkQueue:
    """`take` blocks until a key is due, and `done` gives it back with the time after which it is due again."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._lanes: list[dict[Key, None]] = [{} for _ in Priority]
        self._order = [Priority.UNDER_WAY, Priority.NEW, Priority.SWEEP]
        self._busy: set[Key] = set()
        self._due: dict[Key, float] = {}
        self._timers: list[tuple[float, Key, Priority]] = []

    def add(self, key: Key, lane: Priority) -> None:
        with self._changed:
            self._lanes[lane][key] = None
            self._changed.notify()

    def take(self) -> Key:
        with self._changed:
            while (key := self._next()) is None:
                self._changed.wait(self._timers[0][0] - time.monotonic() if self._timers else None)
            for lane in self._lanes:
                lane.pop(key, None)
            self._due.pop(key, None)
            self._busy.add(key)
            self._order[:2] = self._order[1::-1]
            self._changed.notify()  # another thread takes over watching the timers
            return key

    def done(self, key: Key, again_in: float = math.inf, lane: Priority = Priority.NEW) -> None:
        with self._changed:
            self._busy.discard(key)
            if again_in < math.inf:
                self._due[key] = time.monotonic() + again_in
                heapq.heappush(self._timers, (self._due[key], key, lane))
            self._changed.notify()

    def _next(self) -> Key | None:
        while self._timers and self._timers[0][0] <= time.monotonic():
            due, key, lane = heapq.heappop(self._timers)
            if self._due.get(key) == due:
                self._lanes[lane][key] = None
        return next((key for lane in self._order for key in self._lanes[lane] if key not in self._busy), None)
