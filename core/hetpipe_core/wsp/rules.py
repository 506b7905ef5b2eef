"""The rules of Wave Synchronous Parallel, free of tensors and sockets.

Minibatches count from 1 and waves from 0. A *clock* of k means that waves 0..k-1 of every worker are included.
With two stages, inFlight = waveLength = 2 and D = 0, a worker runs like this (F forward, B backward):

    stage 0   F1 F2 ..... B1 F3 .. B2 push(0) .. B3 ... pull(1) F4
    stage 1      F1B1 F2B2 push(0) F3B3 ............... pull(1) .. F4B4 push(1)

Minibatch 3 goes on while wave 0 is exchanged; minibatch 4 would end wave 1, so it waits for clock 1.

A *staggered* plan shifts the end of the wave for each fragment of the weights (see routes.py), and waits sooner.

A worker may split each minibatch into *microbatches*. Its pipeline then fills with those, and under WSP it drains
before each optimizer step, so that its stages need only one version of their weights.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.samples import ceil_div


@dataclass(frozen=True)
class Rules:
    in_flight: int
    wave_length: int
    clock_distance: int = 0
    synchronous: bool = False
    staggered: bool = False
    microbatches: int = 1

    @classmethod
    def of(cls, plan: Plan, worker: int = 0) -> "Rules":
        """For the worker in this place of the plan."""
        sync, microbatches = plan.sync, plan.workers[worker].microbatches
        synchronous = sync.mode == "synchronous"
        return cls(plan.in_flight, sync.wave_length, sync.clock_distance, synchronous, sync.staggered, microbatches)

    @property
    def microbatches_per_step(self) -> int:
        """Those whose gradients add up to one optimizer step."""
        return self.microbatches * (self.wave_length if self.synchronous else 1)

    def minibatch_of(self, microbatch: int) -> int:
        return ceil_div(microbatch, self.microbatches)

    @property
    def grace(self) -> int:
        """At D = 0, a push after minibatch p must be back, merged, before minibatch p + grace starts.

        Every worker but the slowest drifts to this bound, and learns less for it. So a staggered plan, whose fragments
        are soon back, allows only the pipeline's depth and a quarter of a wave.
        """
        if self.staggered:
            return min(self.wave_length, self.in_flight + ceil_div(self.wave_length, 4))
        return self.wave_length

    def wave_of(self, minibatch: int) -> int:
        return (minibatch - 1) // self.wave_length

    def ends_wave(self, minibatch: int) -> bool:
        return minibatch % self.wave_length == 0

    def must_see(self, minibatch: int) -> int:
        """The last minibatch whose updates, from every worker, this one's forward pass must see."""
        if self.synchronous:
            return self.wave_of(minibatch) * self.wave_length
        global_staleness = (self.clock_distance + 1) * self.wave_length + self.grace - 2
        return max(0, minibatch - (global_staleness + 1))

    def held(self, stage: int, stages: int) -> int:
        """The most microbatches between their forward and backward pass on one stage.

        Each stage holds one fewer than the stage before it, as far as that leaves the pipeline full.
        """
        if stage == stages - 1:
            return 1
        if self.microbatches > 1:
            return min(self.microbatches_per_step, stages - stage)
        return min(self.in_flight, max(self.in_flight, stages) - stage)


class Pass(NamedTuple):
    direction: Literal["forward", "backward"]
    microbatch: int
    """Counted from 1 over the whole generation. Where minibatches are not split, it is the minibatch's number."""


@dataclass
class StageSchedule:
    """Decides what one stage does next. Its owner raises the counters as things arrive."""

    rules: Rules
    stage: int
    stages: int
    inputs: int = 0
    """Microbatches whose input is here. On the first stage: those that the job lets it start."""
    gradients: int = 0
    """Microbatches whose gradient is here. The last stage makes its own."""
    merged: int = 0
    """Minibatches of every worker whose updates the stage's weights include."""
    forwards: int = 0
    backwards: int = 0

    def next(self) -> Pass | None:
        """A forward pass comes first while the stage holds less than it may, which makes the order 1F1B.

        A stage that preferred backward passes would, after one delay, take them in pairs and starve the next stage.
        """
        if self._could_start() and not self.is_behind():
            return Pass("forward", self.forwards + 1)
        if self.backwards < self.gradients:
            return Pass("backward", self.backwards + 1)
        return None

    def waits_on_clock(self) -> bool:
        return self._could_start() and self.is_behind()

    def is_behind(self) -> bool:
        """Whether the next forward pass needs updates that the weights lack."""
        return self.merged < self.rules.must_see(self.rules.minibatch_of(self.forwards + 1))

    def finish(self, done: Pass) -> None:
        if done.direction == "backward":
            self.backwards = done.microbatch
            return
        self.forwards = done.microbatch
        if self.stage == self.stages - 1:
            self.gradients = done.microbatch

    def _could_start(self) -> bool:
        holding = self.forwards - self.backwards
        if holding and self.rules.microbatches > 1 and self.forwards % self.rules.microbatches_per_step == 0:
            return False  # the next one needs the weights after this step
        return self.forwards < self.inputs and holding < self.rules.held(self.stage, self.stages)


class ServerClock:
    """Counts the waves that each source has pushed. The clock is the smallest count."""

    def __init__(self, sources: int) -> None:
        self.pushed = [0] * sources

    @property
    def clock(self) -> int:
        return min(self.pushed)

    def push(self, source: int, wave: int) -> bool:
        """Record a push, and say whether it completed a wave."""
        if wave != self.pushed[source]:
            raise ValueError(f"source {source} pushed wave {wave} when wave {self.pushed[source]} was due")
        before = self.clock
        self.pushed[source] += 1
        return self.clock > before
