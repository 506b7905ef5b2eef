"""What a stage does with its gradients: the WSP rule, and the synchronous one."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from hetpipe.protocol import Generation, Verdict, WaveReport
from hetpipe.stage.buffers import BufferAverage, set_buffers
from hetpipe.stage.context import StageContext
from hetpipe.stage.ema import Ema
from hetpipe.stage.exchange import Fragment
from hetpipe.stage.flat import shaped_views
from hetpipe.stage.gradients import clip_factor, gradient_norm
from hetpipe.stage.optimizer import StageOptimizer
from hetpipe.stage.replica import Replica
from hetpipe.stage.step import OptimizerStep
from hetpipe.stage.weights import Weights


@dataclass(eq=False)
class Updates(ABC):
    """A rule for updating the weights. It also reports each wave to the coordinator."""

    context: StageContext
    weights: Weights
    optimizer: StageOptimizer
    fragments: list[Fragment]
    ema: Ema | None
    generation: Generation

    def __post_init__(self) -> None:
        self.merged = 0
        """The minibatch up to which the weights include every worker's updates."""
        self.minibatches = 0
        self._plan, self._rules = self.context.plan, self.context.rules
        self._buffers = BufferAverage(self.context.model)
        self._wave = WaveReport(wave=0)
        self._applied = self._unsettled = 0

    @abstractmethod
    def _absorb(self, step: OptimizerStep) -> None: ...

    @abstractmethod
    def push(self) -> None:
        """Send what is due after the last minibatch."""

    @abstractmethod
    def can_catch_up(self, limit: int) -> bool: ...

    @abstractmethod
    def catch_up(self, limit: int) -> None:
        """Take in what has come from the servers, up to this clock."""

    @property
    def clock(self) -> int:
        return self.merged // self._rules.wave_length

    @property
    def ready(self) -> bool:
        """Whether the weights are those from which the generation starts."""
        return True

    def absorb(self, step: OptimizerStep) -> None:
        wave = self._wave
        self.minibatches = step.minibatches[-1]
        if not step.troubles:
            wave.count += step.count
            wave.loss += step.loss
        if step.applies:
            self._applied += 1
            wave.square_norm += step.norm**2
        if step.loaded:
            wave.samples += sum(minibatch.samples.size for minibatch in step.loaded.values())
            wave.data_state = step.loaded[self.minibatches].state
            wave.troubles += step.described_troubles()
        self._absorb(step)

    def is_due(self) -> bool:
        return self._rules.ends_wave(self.minibatches)

    def holds_back(self, clock: int) -> bool:
        """Whether the stage has trained this many waves, and must `flush` to come to rest there."""
        return False

    def flush(self) -> None:  # noqa: B027
        """Push the steps that are not due yet."""

    def discard_step(self) -> None:  # noqa: B027
        """The generation is over. Undo what is left of a step that will be done again."""

    def settle(self, verdict: Verdict) -> None:
        """Take in the coordinator's answer to a report."""
        self._unsettled -= 1
        self._buffers.apply(verdict.buffers)

    def rests_at(self, clock: int) -> bool:
        """Whether the stage holds exactly the state after this many waves."""
        return self.minibatches == clock * self._rules.wave_length <= self.merged and not self._unsettled

    def _step(self, gradients: dict[str, Tensor], factor: float, offset: int) -> None:
        with self.weights.updating():
            self.optimizer.step(gradients, factor, offset)
        if self.ema is not None and (self._rules.synchronous or not self.fragments):
            self.ema.follow_step()

    def _report(self) -> None:
        wave = self._wave
        wave.square_norm /= self._applied or 1
        wave.learning_rate, wave.seconds = self.optimizer.learning_rate, self.context.timeline.take_seconds()
        wave.buffers = self._buffers.report() if len(self._plan.workers) > 1 else {}
        wave.wants_verdict = bool(wave.buffers) or self._rules.synchronous
        self._unsettled += wave.wants_verdict
        self.context.control.tell(wave)
        self._wave, self._applied = WaveReport(wave=wave.wave + 1), 0


class WspUpdates(Updates):
    """An optimizer step for each minibatch. Each fragment of the weights pushes their sum once a wave."""

    def __post_init__(self) -> None:
        super().__post_init__()
        first, end = self.context.stage.span
        self._clip = self._plan.sync.clip_norm * math.sqrt((end - first) / self._plan.trainable_values)
        seeds, levels, decay = self.context.place == 0, self.generation.levels, self.optimizer.decay
        decay.clear()
        self._replicas = [Replica(each, self.weights, decay, self.ema, seeds, levels) for each in self.fragments]
        self._due = {replica.fragment.due % self._rules.wave_length: replica for replica in self._replicas}
        if not self._replicas:
            self.merged = sys.maxsize

    @property
    def ready(self) -> bool:
        return all(replica.ready for replica in self._replicas)

    def can_catch_up(self, limit: int) -> bool:
        return any(replica.can_catch_up(limit) for replica in self._replicas)

    def catch_up(self, limit: int) -> None:
        for replica in self._replicas:
            if replica.can_catch_up(limit):
                replica.catch_up(limit)
        self.merged = min(replica.merged for replica in self._replicas)

    def is_due(self) -> bool:
        return self._rules.ends_wave(self.minibatches) or self.minibatches % self._rules.wave_length in self._due

    def push(self) -> None:
        if replica := self._due.get(self.minibatches % self._rules.wave_length):
            replica.push(self.minibatches)
        if self._rules.ends_wave(self.minibatches):
            self._report()

    def holds_back(self, clock: int) -> bool:
        trained = self.minibatches == clock * self._rules.wave_length
        return trained and any(replica.holds_back(self.minibatches) for replica in self._replicas)

    def flush(self) -> None:
        for replica in self._replicas:
            replica.flush(self.minibatches)

    def rests_at(self, clock: int) -> bool:
        return super().rests_at(clock) and all(replica.rests for replica in self._replicas)

    def _absorb(self, step: OptimizerStep) -> None:
        if step.applies:
            self._step(step.gradients, clip_factor(step.norm, self._clip) / step.weight, step.offset)
        else:
            with self.weights.updating(skipped=True):
                pass
        for replica in self._replicas:
            replica.count += 0 if step.troubles else step.count


class SynchronousUpdates(Updates):
    """The servers average each wave's gradients. Every worker then takes the same step, so their optimizers agree.

    The coordinator's verdict brings what no stage knows alone: the whole gradient's norm, the parameters that no
    worker used, and whether the step must be skipped.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._gradients: dict[str, Tensor] = {}
        self._factor = 1.0
        """It turns those into the mean gradient."""
        self._count = 0.0
        self._offset = self.generation.offset
        self._buffers_before: Mapping[str, Tensor] = {}
        self._awaiting_mean = False

    def push(self) -> None:
        self._awaiting_mean = True
        for fragment in self.fragments:  # there is one at most
            fragment.push_gradients(self.clock, self._count, self._gradients, self._factor)

    def can_catch_up(self, limit: int) -> bool:
        return self._awaiting_mean and all(fragment.clock > self.clock for fragment in self.fragments)

    def catch_up(self, limit: int) -> None:
        for fragment in self.fragments:
            means = shaped_views(fragment.take(self.clock + 1).values, self.weights.masters)
            self._wave.square_norm = float(gradient_norm(means.values())) ** 2  # on the host, so nothing waits
            self._gradients = {name: mean.to(self.context.device, non_blocking=True) for name, mean in means.items()}
            self._factor = 1.0
        self.optimizer.seek(self._offset)  # so that the report has the rate of this step
        self._report()
        self._awaiting_mean = False

    def settle(self, verdict: Verdict) -> None:
        super().settle(verdict)
        if (joint := verdict.step) is not None:
            unused = set(joint.unused)
            used = {name: gradient for name, gradient in self._gradients.items() if name not in unused}
            self._step(used, self._factor * clip_factor(joint.norm, self._plan.sync.clip_norm), self._offset)
        self._gradients, self._buffers_before, self._offset = {}, {}, verdict.next_offset
        self.merged += self._rules.wave_length

    def discard_step(self) -> None:
        set_buffers(self.context.model, self._buffers_before)

    def _absorb(self, step: OptimizerStep) -> None:
        self.weights.use_masters()
        self._gradients, self._count = step.gradients, step.count if step.applies else 0.0
        self._buffers_before = step.buffers
        self._factor = 1 / step.weight if step.applies else 1.0
        self._wave.unused = [name for name in self.weights.masters if name not in step.gradients]
        self._wave.spoiled = step.overflowed or bool(step.troubles)
