"""Keeps one fragment of a stage's weights in step with the servers, under WSP."""

import math

import torch
from torch import Tensor

from hetpipe.stage.exchange import Fragment
from hetpipe.stage.weights import Weights


class Replica:
    """The fragment's clock counts its pushes, which all workers make after the same minibatches."""

    def __init__(self, fragment: Fragment, weights: Weights) -> None:
        self.fragment, self._weights = fragment, weights
        self.count = 0.0
        """The loss's counts since the last push."""
        self.pushed = self.merged = 0
        """The minibatch up to which this worker's steps have gone out, and up to which all workers' are in."""
        self._parts = [weights.flat[span] for span in fragment.spans]
        self._base = torch.cat(self._parts)
        """The weights without the steps since the last push."""
        self._pushes = self._clock = 0
        self._steps: dict[int, Tensor] = {}
        self._merged_at: dict[int, int] = {}

    def push(self, minibatch: int) -> None:
        now = torch.cat(self._parts)
        steps, self._base = torch.sub(now, self._base, out=self._base), now
        if not math.isfinite(steps.sum()):
            self._weights.check()
        self._steps[self._pushes] = self.fragment.push(self._pushes, steps, self.count)
        self._pushes += 1
        self._merged_at[self._pushes] = self.pushed = minibatch
        self.count = 0.0

    def can_catch_up(self, limit: int) -> bool:
        return min(limit, self.fragment.clock) > self._clock

    def catch_up(self, limit: int) -> None:
        self._clock = min(limit, self.fragment.clock)
        self._weights.rebase(self._parts, self._base, self.fragment.take(self._clock, self._steps))
        self.merged = self._merged_at[self._clock]
        self._merged_at = {clock: merged for clock, merged in self._merged_at.items() if clock > self._clock}
