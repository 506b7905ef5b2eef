"""Dynamic loss scaling for fp16, by the rule and constants of torch's GradScaler."""

import math

INITIAL_SCALE = 2.0**16
GROWTH_INTERVAL = 2000


class LossScale:
    """The last stage's scale is the one that is used. Other stages tell it of their overflows with the next minibatch.

    Several minibatches in flight may overflow at one scale, and together they halve it once.
    """

    def __init__(self, enabled: bool, saved: tuple[float, int] | None = None) -> None:
        self.enabled = enabled
        self.scale, self.good_steps = (saved or (INITIAL_SCALE, 0)) if enabled else (1.0, 0)
        self._overflowed_at = math.inf

    def state(self) -> tuple[float, int] | None:
        return (self.scale, self.good_steps) if self.enabled else None

    def overflowed(self, scale: float | None) -> None:
        if scale is not None:
            self._overflowed_at = min(self._overflowed_at, scale)

    def take_overflow(self) -> float | None:
        """The smallest scale that has overflowed since the last call."""
        scale, self._overflowed_at = self._overflowed_at, math.inf
        return None if scale == math.inf else scale

    def next(self) -> float:
        if (overflow := self.take_overflow()) is not None:
            self.scale, self.good_steps = min(self.scale, overflow / 2), 0
        elif self.enabled:
            self.good_steps += 1
            if self.good_steps >= GROWTH_INTERVAL:
                self.scale, self.good_steps = self.scale * 2, 0
        return self.scale
