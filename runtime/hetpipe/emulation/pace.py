"""Slows an emulated device."""

import time


class Pace:
    """Makes a device take `slowdown` times the CPU time that it uses.

    `settle` sleeps off the work since `start`, and goes on counting. Waiting for others must lie outside.

    Every sleep cools the core's caches, and so makes the next work dearer. `defer` leaves the sleep to the next
    `settle`, for work whose end no other process sees. Until then the device's clock runs ahead.
    """

    throttle = 1.0
    """A further factor for this whole process, by which tests and benchmarks slow a card down while it trains."""

    def __init__(self, slowdown: float) -> None:
        self._slowdown, self._overslept, self._ahead = slowdown, 0.0, 0.0
        self.start()

    def now(self) -> float:
        return time.monotonic() + self._ahead

    def start(self) -> None:
        self._began, self._cpu = self.now(), time.thread_time()

    def defer(self) -> None:
        if (slowdown := self._slowdown * self.throttle) > 1:
            due = self._began + (time.thread_time() - self._cpu) * slowdown - self._overslept
            self._ahead, self._overslept = max(0.0, due - time.monotonic()), 0.0
        self.start()

    def settle(self) -> None:
        self.defer()
        if self._ahead:
            due = self.now()
            time.sleep(self._ahead)
            self._ahead, self._overslept = 0.0, time.monotonic() - due
            self.start()

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self.settle()
