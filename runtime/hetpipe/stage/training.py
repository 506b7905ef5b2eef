"""The training loop of a stage: ask the schedule, run the pass, send the result."""

import sys
from typing import Any

from hetpipe.data.feed import Feed
from hetpipe.metrics import Activity
from hetpipe.stage.context import StageContext
from hetpipe.stage.mailbox import Mailbox
from hetpipe.stage.passes import Passes
from hetpipe.stage.updates import Updates
from hetpipe.transport.control import Control
from hetpipe_core.wsp.rules import Rules, StageSchedule
from hetpipe_core.wsp.samples import ceil_div


class Training:
    def __init__(
        self, context: StageContext, feed: Feed, passes: Passes, updates: Updates, mailbox: Mailbox, control: Control
    ) -> None:
        self._context, self._passes, self._updates, self._mailbox, self._control = (
            context,
            passes,
            updates,
            mailbox,
            control,
        )
        self._rules = Rules.of(context.plan)
        self._schedule = StageSchedule(
            self._rules, context.id.stage, len(context.plan.workers[context.id.worker].stages)
        )
        self._batches = feed.stream(pin=context.device.type == "cuda") if context.upstream is None else iter(())
        self._uniform = context.plan.sync.weight_version == "uniform"
        stages = context.plan.workers[context.id.worker].stages
        self._follows = self._uniform and stages[context.id.stage].span[0] > 0
        """Under `uniform`, the first stage with weights picks each minibatch's version, and later ones follow."""
        self._paused = True

    def run(self) -> None:
        """Train until the coordinator orders something that needs the stage at rest, and it is."""
        schedule, orders = self._schedule, self._mailbox["order"]
        while True:
            self._listen()
            if step := schedule.next():
                self._paused = False
                (self._forward if step.direction == "forward" else self._backward)(step.microbatch)
                schedule.finish(step)
                continue
            self._context.timeline.idle()
            if orders and self._updates.holds_back(orders[0]["clock"]):
                with self._context.timeline.computing("push"):
                    self._updates.flush()
            if orders and self._updates.rests_at(orders[0]["clock"]):
                self._paused = True
                return
            self._mailbox.wait(self._waiting_for())

    def _listen(self) -> None:
        mailbox, schedule, updates = self._mailbox, self._schedule, self._updates
        mailbox.collect()
        while mailbox["train"]:
            schedule.inputs = mailbox["train"].popleft()["waves"] * self._rules.wave_length
        while mailbox["hold"]:
            mailbox["hold"].popleft()
            begun = ceil_div(schedule.forwards, self._rules.wave_length)
            schedule.inputs = begun * self._rules.wave_length
            self._control.tell("holding", waves=begun)
        while mailbox["verdict"]:
            with self._context.timeline.computing("settle", continued=True):
                updates.settle(mailbox["verdict"].popleft())
        limit = self._clock_to_land()
        if updates.can_catch_up(limit) and (updates.weights.stash or schedule.forwards == schedule.backwards):
            with self._context.timeline.computing("pull", continued=True):
                updates.catch_up(limit)
        schedule.merged = updates.merged
        if self._context.upstream is not None:
            awaits_version = self._follows and updates.clock < limit
            schedule.inputs = schedule.forwards + (0 if awaits_version else len(mailbox["activations"]))
        if self._context.downstream is not None:
            schedule.gradients = schedule.backwards + len(mailbox["gradients"])

    def _clock_to_land(self) -> int:
        if not self._follows:
            return sys.maxsize
        if activations := self._mailbox["activations"]:
            return int(activations[0]["version"]["clock"])
        orders = self._mailbox["order"]
        drained = orders and self._schedule.backwards == orders[0]["clock"] * self._rules.wave_length
        return int(orders[0]["clock"]) if drained else 0

    def _waiting_for(self) -> Activity:
        """A stage starved by an earlier one's wait on the clock is waiting on the clock too."""
        schedule = self._schedule
        if self._paused:
            return "paused"
        idle = schedule.forwards == schedule.backwards
        behind = schedule.merged < self._rules.must_see(schedule.forwards + 1)
        return (
            "clock"
            if schedule.waits_on_clock() or (idle and (behind or self._context.upstream is None))
            else "pipeline"
        )

    def _forward(self, minibatch: int) -> None:
        context, weights = self._context, self._updates.weights
        source: Any = (
            context.load(self._batches) if context.upstream is None else self._mailbox["activations"].popleft()
        )
        version = None
        if self._follows:
            version = source["version"]
        elif self._uniform:
            version = {"updates": weights.updates, "clock": self._updates.clock if self._updates.fragments else 0}
        with context.timeline.computing("forward", continued=context.downstream is None, minibatch=minibatch):
            ahead = self._schedule.forwards - self._schedule.backwards
            checkout = weights.checkout(ahead, version["updates"] if version else None)
            message = self._passes.forward(minibatch, source, checkout, version)
        if context.downstream is not None and message is not None:
            context.downstream.send(message, "activations")

    def _backward(self, minibatch: int) -> None:
        context = self._context
        source = None if context.downstream is None else self._mailbox["gradients"].popleft()
        with context.timeline.computing("backward", continued=context.upstream is None, minibatch=minibatch):
            gradients, message = self._passes.backward(minibatch, source)
        if context.upstream is not None and message is not None:
            context.upstream.send(message, "gradients")
        with context.timeline.computing("update", minibatch=minibatch):
            self._updates.absorb(gradients)
        del gradients
        if self._updates.is_due():
            with context.timeline.computing("push", continued=True, minibatch=minibatch):
                self._updates.push()
