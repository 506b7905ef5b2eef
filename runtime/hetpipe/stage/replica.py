"""Keeps one fragment of a stage's weights in step with the servers, under WSP."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hetpipe.stage.ema import Ema
from hetpipe.stage.exchange import Arrival, Fragment
from hetpipe.stage.weights import Weights


class Pushed(NamedTuple):
    """A wave's steps are the difference between these weights."""

    after: Tensor
    before: Tensor
    copied: Any
    """On a card: the event after which they are in host memory."""


class Replica:
    """The fragment's clock counts its pushes, which all workers make after the same minibatches.

    One worker `seeds` the servers with its weights. With `levels`, which all must agree on, every worker then takes
    those in place of its own, and must not train until it is `ready`.
    """

    def __init__(
        self, fragment: Fragment, weights: Weights, ema: Ema | None, seeds: bool, levels: bool = False
    ) -> None:
        self.ready = not levels
        self.fragment, self._weights, self._ema = fragment, weights, ema
        self.count = 0.0
        """The loss's counts since the last push."""
        self.pushed = self.merged = 0
        """The minibatch up to which this worker's steps have gone out, and up to which all workers' are in."""
        self._base = fragment.index.pack(weights.masters)
        """The weights without the steps since the last push."""
        self._pushes = self._clock = 0
        self._unmerged: dict[int, Pushed] = {}
        self._merged_at: dict[int, int] = {}
        if seeds:
            fragment.seed(self._base, levels)

    def push(self, minibatch: int) -> None:
        now = self.fragment.index.pack(self._weights.masters)
        copied = torch.cuda.current_stream().record_event() if now.is_pinned() else None
        self._unmerged[self._pushes] = Pushed(now, self._base, copied)
        self.fragment.push(self._pushes, self.count, now, self._base)
        self._base, self.count = now, 0.0
        self._pushes += 1
        self._merged_at[self._pushes] = self.pushed = minibatch

    def holds_back(self, minibatch: int) -> bool:
        """Whether it must `flush` to come to rest after this minibatch."""
        return self.pushed < minibatch

    def flush(self, minibatch: int) -> None:
        if self.pushed < minibatch:
            self.push(minibatch)

    @property
    def rests(self) -> bool:
        """Whether all that it has pushed has come back."""
        return self.ready and self._clock == self._pushes

    def can_catch_up(self, limit: int) -> bool:
        if not self.ready:
            return self.fragment.clock == 0
        return min(limit, self.fragment.clock) > self._clock

    def catch_up(self, limit: int) -> None:
        if not self.ready:
            self._level(self.fragment.take(0).values)
            return
        self._clock = min(limit, self.fragment.clock)
        arrival, merged = self.fragment.take(self._clock), self._merged_at[self._clock]
        self._add_lacking(arrival)
        self._weights.rebase(self.fragment.index, self._base, arrival.values)
        if self._ema is not None:
            self._ema.follow_fragment(self.fragment.index, arrival.values, merged - self.merged)
        self._base, self.merged = arrival.values, merged
        self._merged_at = {clock: merged for clock, merged in self._merged_at.items() if clock > self._clock}

    def _level(self, seeded: Tensor) -> None:
        index = self.fragment.index
        self._weights.use_masters()
        torch._foreach_copy_(index.views(self._weights.masters), index.split(seeded), non_blocking=True)
        self._base, self.ready = seeded, True

    def _add_lacking(self, arrival: Arrival) -> None:
        """Add this worker's pushes that the servers had not merged yet, and forget the others."""
        for wave, pushed in list(self._unmerged.items()):
            lacking = [self.fragment.places[chunk] for chunk, waves in arrival.own_waves.items() if waves <= wave]
            if lacking and pushed.copied is not None:
                pushed.copied.synchronize()
            for place in lacking:
                arrival.values[place] += pushed.after[place] - pushed.before[place]
            if not lacking:
                del self._unmerged[wave]
