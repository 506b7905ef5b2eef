"""The training loop of a stage: ask the schedule, run the pass, send the result."""

import sys
from collections.abc import Generator
from typing import Any

from hetpipe.data.feed import Minibatch, training_feed
from hetpipe.metrics import Activity
from hetpipe.protocol import Activations, Begin, Gradients, Held, Hold, Order, Reposition, Train, Verdict, VersionId
from hetpipe.stage.context import StageContext
from hetpipe.stage.passes import Passes
from hetpipe.stage.ties import Ties
from hetpipe.stage.updates import Updates
from hetpipe_core.wsp.rules import StageSchedule
from hetpipe_core.wsp.samples import ceil_div


class Training:
    def __init__(self, context: StageContext, begin: Begin, passes: Passes, updates: Updates, ties: Ties) -> None:
        self._context, self._passes, self._updates, self._ties = context, passes, updates, ties
        self._feed = self._open_feed(begin.position)
        self._mailbox, self._timeline, self._rules = context.mailbox, context.timeline, context.rules
        self._schedule = StageSchedule(self._rules, context.id.stage, len(context.worker.stages))
        self._per_step = self._rules.microbatches_per_step
        self._per_wave = self._rules.microbatches * self._rules.wave_length
        self._uniform = context.plan.sync.weight_version == "uniform"
        self._follows = self._uniform and context.stage.span[0] > 0
        """Under `uniform`, the first stage with weights picks each minibatch's version, and later ones follow."""
        self._waves = 0
        """On a first stage: how many the coordinator allows."""
        self._skips_left = begin.skips_left
        self._paused = True
        self._minibatch: Minibatch

    def run(self) -> None:
        """Train until the coordinator orders something that needs the stage at rest, and it is."""
        schedule, updates, orders = self._schedule, self._updates, self._mailbox[Order]
        while True:
            self._listen()
            if due := schedule.next():
                self._paused = False
                (self._forward if due.direction == "forward" else self._backward)(due.microbatch)
                schedule.finish(due)
                continue
            self._timeline.idle()
            if orders and updates.holds_back(orders[0].clock):
                with self._timeline.computing("push"):
                    updates.flush()
            if orders and updates.rests_at(orders[0].clock):
                self._paused = True
                return
            self._mailbox.wait(self._waiting_for())

    def _open_feed(self, position: dict[str, Any]) -> Generator[Minibatch, None, None]:
        """It loads nothing until it is asked, which only a first stage does."""
        context = self._context
        on_card = context.device.type == "cuda"
        return training_feed(context.task, context.spec, context.plan, context.id.worker, position, on_card)

    def _listen(self) -> None:
        mailbox, schedule, updates = self._mailbox, self._schedule, self._updates
        mailbox.collect()
        while mailbox[Reposition]:
            self._feed.close()
            self._feed = self._open_feed(mailbox[Reposition].popleft().position)
        while mailbox[Train]:
            self._waves = mailbox[Train].popleft().waves
        while mailbox[Hold]:
            mailbox[Hold].popleft()
            self._waves = ceil_div(schedule.forwards, self._per_wave)
            self._context.control.tell(Held(waves=self._waves))
        while mailbox[Verdict]:
            with self._timeline.computing("settle", continued=True):
                updates.settle(mailbox[Verdict].popleft())
        limit = self._clock_to_land()
        between_steps = schedule.forwards == schedule.backwards and schedule.forwards % self._per_step == 0
        if updates.can_catch_up(limit) and (updates.weights.stash or between_steps):
            with self._timeline.computing("pull", continued=True):
                updates.catch_up(limit)
        schedule.merged = updates.merged
        self._count_arrivals(awaits_version=self._follows and updates.clock < limit)

    def _count_arrivals(self, awaits_version: bool) -> None:
        """A step's first pass also needs the tied weights that it reads, and its last their readers' gradients."""
        schedule = self._schedule
        if self._context.upstream is None:
            schedule.inputs = self._waves * self._per_wave
        else:
            held_up = schedule.forwards % self._per_step == 0 and (awaits_version or not self._ties.have_weights())
            schedule.inputs = schedule.forwards + (0 if held_up else len(self._mailbox[Activations]))
        if self._context.downstream is not None:
            held_up = (schedule.backwards + 1) % self._per_step == 0 and not self._ties.have_gradients()
            schedule.gradients = schedule.backwards + (0 if held_up else len(self._mailbox[Gradients]))

    def _clock_to_land(self) -> int:
        if not self._follows:
            return sys.maxsize
        if (activations := self._mailbox[Activations]) and (version := activations[0].version):
            return version.clock
        orders = self._mailbox[Order]
        drained = orders and self._schedule.backwards == orders[0].clock * self._per_wave
        return orders[0].clock if drained else 0

    def _waiting_for(self) -> Activity:
        """A stage starved by an earlier one's wait on the clock is waiting on the clock too."""
        schedule = self._schedule
        if self._paused:
            return "paused"
        starved = schedule.forwards == schedule.backwards and (schedule.is_behind() or self._context.upstream is None)
        return "clock" if starved or schedule.waits_on_clock() else "pipeline"

    def _forward(self, microbatch: int) -> None:
        downstream, minibatch = self._context.downstream, self._rules.minibatch_of(microbatch)
        source = self._load(microbatch) if self._context.upstream is None else self._mailbox[Activations].popleft()
        with self._timeline.computing("forward", continued=downstream is None, minibatch=minibatch):
            if (microbatch - 1) % self._per_step == 0:
                self._begin_step(microbatch, source)
            outgoing = self._passes.forward(microbatch, source)
        if downstream is not None and outgoing is not None:
            downstream.send(outgoing, "activations")

    def _load(self, microbatch: int) -> Minibatch:
        """Once the job is sure to fail, it trains on nothing more, so that what it saves is as good as can be."""
        if (microbatch - 1) % self._rules.microbatches == 0:
            loaded = self._context.load(self._feed) if self._skips_left >= 0 else None
            self._minibatch = loaded or Minibatch.empty(0, self._rules.microbatches)
        return self._minibatch

    def _begin_step(self, microbatch: int, source: Minibatch | Activations) -> None:
        updates, version = self._updates, None
        if self._follows and isinstance(source, Activations):
            version = source.version
        elif self._uniform:
            version = VersionId(updates=updates.weights.updates, clock=updates.clock if updates.fragments else 0)
        ahead = self._schedule.forwards - self._schedule.backwards
        weights = updates.weights.checkout(ahead, version.updates if version else None)
        self._passes.begin_step(microbatch, weights, version)

    def _backward(self, microbatch: int) -> None:
        upstream, minibatch = self._context.upstream, self._rules.minibatch_of(microbatch)
        source = None if self._context.downstream is None else self._mailbox[Gradients].popleft()
        with self._timeline.computing("backward", continued=upstream is None, minibatch=minibatch):
            step, outgoing = self._passes.backward(microbatch, source)
        if upstream is not None and outgoing is not None:
            upstream.send(outgoing, "gradients")
        if step is None:
            return
        self._skips_left -= len(step.troubles)
        with self._timeline.computing("update", minibatch=minibatch):
            self._updates.absorb(step)
        step.gradients, step.weights, step.borrowed = {}, {}, {}  # the next forward pass needs the room
        if self._updates.is_due():
            with self._timeline.computing("push", continued=True, minibatch=minibatch):
                self._updates.push()
