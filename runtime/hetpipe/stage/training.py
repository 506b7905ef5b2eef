"""The training loop of a stage: ask the schedule, run the pass, send the result."""

import sys
from collections.abc import Generator
from typing import Any

from hetpipe.data.feed import Minibatch, training_feed
from hetpipe.metrics import Activity
from hetpipe.protocol import (
    Abandon,
    Abandoned,
    Activations,
    Entered,
    Generation,
    Gradients,
    Held,
    Hold,
    Order,
    Reposition,
    Rest,
    Rested,
    Train,
    Verdict,
    VersionId,
)
from hetpipe.stage.context import StageContext
from hetpipe.stage.passes import Passes
from hetpipe.stage.state import checksum
from hetpipe.stage.ties import Ties
from hetpipe.stage.updates import Updates
from hetpipe_core.wsp.rules import StageSchedule
from hetpipe_core.wsp.samples import ceil_div


class Training:
    """For one generation."""

    def __init__(self, context: StageContext, passes: Passes, updates: Updates, ties: Ties) -> None:
        self._context, self._passes, self._updates, self._ties = context, passes, updates, ties
        self._feed = self._open_feed(updates.generation.position)
        self._mailbox, self._timeline, self._rules = context.mailbox, context.timeline, context.rules
        self._schedule = StageSchedule(self._rules, context.id.stage, len(context.worker.stages))
        self._per_step = self._rules.microbatches_per_step
        self._per_wave = self._rules.microbatches * self._rules.wave_length
        self._uniform = context.plan.sync.weight_version == "uniform"
        self._follows = self._uniform and context.stage.span[0] > 0
        """Under `uniform`, the first stage with weights picks each minibatch's version, and later ones follow."""
        self._waves = 0
        """On a first stage: how many the coordinator allows."""
        self._skips_left = updates.generation.skips_left
        self._paused = True
        self._entered = self._abandoning = self._abandoned = False
        self._minibatch: Minibatch

    def run(self) -> None:
        """Train until the coordinator has an order or another generation. It sends those only to a stage at rest."""
        schedule, mailbox = self._schedule, self._mailbox
        while True:
            mailbox.collect()
            if len(mailbox[Order]) + len(mailbox[Generation]):
                return
            self._listen()
            if due := schedule.next():
                self._paused = False
                (self._forward if due.direction == "forward" else self._backward)(due.microbatch)
                schedule.finish(due)
                continue
            self._timeline.idle()
            self._answer()
            mailbox.wait(self._waiting_for())

    def close(self) -> None:
        self._feed.close()
        self._updates.discard_step()

    def _answer(self) -> None:
        """Tell the coordinator if the stage has come to where it should."""
        updates, rests, tell = self._updates, self._mailbox[Rest], self._context.control.tell
        if self._abandoning:
            rests.clear()
            drained = self._context.upstream is not None or self._schedule.backwards == self._schedule.inputs
            if drained and not self._abandoned:
                self._abandoned = self._paused = True
                tell(Abandoned(merged=updates.merged))
            return
        if not self._entered and updates.ready:
            self._entered = True
            tell(Entered(generation=updates.generation.number))
        if rests and updates.holds_back(rests[0].clock):
            with self._timeline.computing("push"):
                updates.flush()
        if rests and updates.rests_at(rests[0].clock):
            rests.popleft()
            self._paused = True
            tell(Rested(checksums=self._checksums()))

    def _checksums(self) -> dict[str, float]:
        plan = self._context.plan
        compared = self._updates.weights.masters if plan.sync.mode == "synchronous" and len(plan.workers) > 1 else {}
        return {name: checksum(master) for name, master in compared.items()}

    def _open_feed(self, position: dict[str, Any]) -> Generator[Minibatch, None, None]:
        """It loads nothing until it is asked, which only a first stage does."""
        context = self._context
        on_card = context.device.type == "cuda"
        return training_feed(context.task, context.spec, context.plan, context.place, position, on_card)

    def _listen(self) -> None:
        mailbox, schedule, updates = self._mailbox, self._schedule, self._updates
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
        if mailbox[Abandon]:
            mailbox[Abandon].popleft()
            self._abandoning, schedule.merged = True, sys.maxsize
        if self._abandoning:
            self._count_arrivals(awaits_version=False)
            return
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
        if self._context.upstream is None and self._abandoning:
            schedule.inputs = ceil_div(schedule.forwards, self._per_step) * self._per_step
        elif self._context.upstream is None:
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
        rests = self._mailbox[Rest]
        drained = rests and self._schedule.backwards == rests[0].clock * self._per_wave
        return rests[0].clock if drained else 0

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
        """Once the job is sure to fail, it trains on nothing more, so that what it saves is as good as can be.

        Nor does it in a step that is abandoned, which only has to pass through the pipeline.
        """
        if (microbatch - 1) % self._rules.microbatches == 0:
            loaded = self._context.load(self._feed) if self._skips_left >= 0 and not self._abandoning else None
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
        if self._updates.is_due() and not self._abandoning:
            with self._timeline.computing("push", continued=True, minibatch=minibatch):
                self._updates.push()
