"""Keys that are due, each handed to one thread at a time."""

import heapq
import math
import threading
import time
from enum import IntEnum

Key = tuple[str, str]
"""A namespace and a name."""


class Lane(IntEnum):
    """The first two take turns, so a flood of new keys does not hold up work under way, nor the reverse."""

    UNDER_WAY = 0
    NEW = 1
    SWEEP = 2
    """Served only when the others are empty."""


class WorkQueue:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._lanes: list[dict[Key, None]] = [{} for _ in Lane]
        self._order = [Lane.UNDER_WAY, Lane.NEW, Lane.SWEEP]
        self._busy: set[Key] = set()
        self._due: dict[Key, float] = {}
        self._timers: list[tuple[float, Key, Lane]] = []

    def add(self, key: Key, lane: Lane) -> None:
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

    def done(self, key: Key, again_in: float = math.inf, lane: Lane = Lane.NEW) -> None:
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
