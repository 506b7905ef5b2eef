"""The search's budget. It counts work and reads no clock, so the same input gives the same plan on any machine."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


class Budget:
    """Each part of the search adds to `spent`, and stops when it has used its percentage."""

    def __init__(self, devices: int, share: float = 1.0) -> None:
        self.spent = 0
        """In steps of about a microsecond."""
        growth = min(max(devices / 16, 1), 64) ** 0.38  # 1 s for 16 devices, 5 s for 1,024
        self._percent = int(10_000 * growth * share)

    def within(self, items: Iterable[T], percent: float) -> Iterator[T]:
        """The first item, and further ones until this share of the budget is spent."""
        end = self.after(percent)
        for item in items:
            yield item
            if self.spent >= end:
                return

    def share_left(self) -> float:
        return max(0.0, 1 - self.spent / (100 * self._percent))

    def after(self, percent: float) -> float:
        return self.spent + percent * self._percent
