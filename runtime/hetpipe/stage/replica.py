"""Keeps one fragment of a stage's weights in step with the servers, under WSP."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hetpipe.stage.ema import Ema
from hetpipe.stage.exchange import Arrival, Fragment
from hetpipe.stage.steps import wave_steps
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
        self, fragment: Fragment, weights: Weights, decay: dict[str, float], ema: Ema | None, seeds: bool, levels: bool
    ) -> None:
        self.ready = not levels
        self.fragment, self._weights, self._decay, self._ema = fragment, weights, decay, ema
        self.count = 0.0
        """The loss's counts since the last push."""
        self.pushed = self.merged = 0
        """The minibatch up to which this worker's steps have gone out, and up to which all workers' are in."""
        self._base = fragment.index.pack(weights.masters)
        """The weights without the steps since the last push."""
        self._clock = 0
        self._last_count: float | None = None
        """Of the newest push that had any, while rounding errors are still to be sent. It gives them their weight."""
        self._unmerged: dict[int, Pushed] = {}
        self._merged_at: dict[int, int] = {}
        if seeds:
            fragment.seed(self._base, levels)

    def push(self, minibatch: int) -> None:
        fragment, masters, plan = self.fragment, self._weights.masters, self.fragment.plan
        wave, now = fragment.pushes, fragment.index.pack(masters)
        copied = torch.cuda.current_stream().record_event() if now.is_pinned() else None
        self._unmerged[wave] = Pushed(now, self._base, copied)
        if plan.sync.merge != "isotropic" and not fragment.rounds:
            fragment.push(wave, self.count, now, self._base)
        else:
            steps = wave_steps(fragment.index, masters, self._base, plan, self._decay)
            fragment.push_from_device(wave, self.count, steps, weights=now)
        if fragment.rounds:
            self._last_count = self.count or self._last_count or 0.0
        self._base, self.count = now, 0.0
        self._merged_at[fragment.pushes] = self.pushed = minibatch

    def holds_back(self, minibatch: int) -> bool:
        """Whether it must `flush` to come to rest after this minibatch."""
        return self.pushed < minibatch or self._last_count is not None

    def flush(self, minibatch: int) -> None:
        """Rounding errors get a push of their own, since a worker owes them even if it has had no samples lately."""
        if self.pushed < minibatch:
            self.push(minibatch)
        if self._last_count is not None:
            self.fragment.push_unsent(self.fragment.pushes, self._last_count)
            self._merged_at[self.fragment.pushes], self._last_count = minibatch, None

    @property
    def rests(self) -> bool:
        """Whether it owes nothing, and all that it has pushed has come back."""
        return self.ready and self._last_count is None and self._clock == self.fragment.pushes

    def can_catch_up(self, limit: int) -> bool:
        """Whether something has come that holds no more than `limit` waves."""
        return self._newest_clock(limit) > self._clock if self.ready else self.fragment.clock == 0

    def catch_up(self, limit: int) -> None:
        if not self.ready:
            self._level(self.fragment.take(0).values)
            return
        self._clock = self._newest_clock(limit)
        arrival, merged = self.fragment.take(self._clock), self._merged_at[self._clock]
        self._add_lacking(arrival)
        self._weights.rebase(self.fragment.index, self._base, arrival.values)
        if self._ema is not None and merged > self.merged:
            self._ema.follow_fragment(self.fragment.index, arrival.values, merged - self.merged)
        self._base, self.merged = arrival.values, merged
        self._merged_at = {clock: merged for clock, merged in self._merged_at.items() if clock > self._clock}

    def _newest_clock(self, waves: int) -> int:
        """Each flush puts the fragment's clock further ahead of the count of waves."""
        arrived, last = self.fragment.clock, waves * self.fragment.plan.sync.wave_length
        allowed = (clock for clock, merged in self._merged_at.items() if clock <= arrived and merged <= last)
        return max(allowed, default=self._clock)

    def _level(self, seeded: Tensor) -> None:
        index = self.fragment.index
        self._weights.use_masters()
        torch._foreach_copy_(index.views(self._weights.masters), index.split(seeded), non_blocking=True)
        self._base, self.ready = seeded, True

    def _add_lacking(self, arrival: Arrival) -> None:
        """Add this worker's pushes that the servers had not merged yet, and forget the others."""
        for wave, pushed in list(self._unmerged.items()):
            lacking = [self.fragment.places[span] for span, waves in arrival.own_waves.items() if waves <= wave]
            if lacking and pushed.copied is not None:
                pushed.copied.synchronize()
            for place in lacking:
                arrival.values[place] += pushed.after[place] - pushed.before[place]
            if not lacking:
                del self._unmerged[wave]
