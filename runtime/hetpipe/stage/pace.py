"""Slows an emulated device."""

import time


class Pace:
    """Makes a device take `slowdown` times the CPU time that it uses.

    `settle` sleeps off the work since `start`, and goes on counting. Waiting for others must lie outside.
    """

    def __init__(self, slowdown: float) -> None:
        self._slowdown, self._overslept = slowdown, 0.0
        self.start()

    def start(self) -> None:
        self._began, self._cpu = time.monotonic(), time.thread_time()

    def settle(self) -> None:
        due = self._began + (time.thread_time() - self._cpu) * self._slowdown - self._overslept
        self._overslept = 0.0
        if self._slowdown > 1 and (left := due - time.monotonic()) > 0:
            time.sleep(left)
            self._overslept = time.monotonic() - due
        self.start()

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self.settle()
