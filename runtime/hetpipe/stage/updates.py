"""What a stage does with its gradients: the WSP rule, and the synchronous one."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hetpipe.stage.exchange import Fragment
from hetpipe.stage.optimizer import StageOptimizer, clip_factor, gradient_norm
from hetpipe.stage.replica import Replica
from hetpipe.stage.weights import Weights
from hetpipe.transport.control import Control
from hetpipe.transport.wire import Message
from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.rules import Rules
from hetpipe_core.wsp.samples import SampleSchedule


@dataclass
class Gradients:
    """Of one minibatch's mean loss, times `scale`. There are none if it was skipped or overflowed."""

    offset: int
    count: float = 0.0
    loss: float = 0.0
    scale: float = 1.0
    norm: float = 0.0
    overflowed: bool = False
    by_name: dict[str, Tensor] = field(default_factory=dict)


@dataclass(eq=False)
class Updates(ABC):
    plan: Plan
    deal: SampleSchedule
    weights: Weights
    optimizer: StageOptimizer
    fragments: list[Fragment]
    control: Control
    buffers: Callable[[], Mapping[str, Tensor]]

    def __post_init__(self) -> None:
        self.merged = 0
        """The minibatch up to which the weights include every worker's updates."""
        self._minibatches = 0
        self._rules = Rules.of(self.plan)
        self._count = self._loss = 0.0
        self._unsettled = 0

    @abstractmethod
    def _absorb(self, gradients: Gradients) -> None: ...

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

    def absorb(self, gradients: Gradients) -> None:
        self._minibatches += 1
        self._count += gradients.count
        self._loss += gradients.count * gradients.loss
        self._absorb(gradients)

    def is_due(self) -> bool:
        return self._rules.ends_wave(self._minibatches)

    def holds_back(self, clock: int) -> bool:
        """Whether the stage has trained this many waves, and must `flush` to come to rest there."""
        return False

    def flush(self) -> None:  # noqa: B027
        """Push the steps that are not due yet."""

    def settle(self, verdict: Message) -> None:
        """The coordinator's answer to a report: the buffers, averaged over the workers."""
        self._unsettled -= 1
        buffers = self.buffers()
        for name, value in zip(verdict["buffers"], verdict.tensors, strict=True):
            if value.is_floating_point() or not (self._unsettled or self._count):  # a counter must not go back
                buffers[name].data.copy_(value)

    def rests_at(self, clock: int) -> bool:
        """Whether the stage holds exactly the state after this many waves."""
        return self._minibatches == clock * self._rules.wave_length <= self.merged and not self._unsettled

    def _report(self, wave: int, **fields: Any) -> None:
        buffers = self.buffers() if len(self.plan.workers) > 1 else {}
        wants_verdict = bool(buffers) or self.plan.sync.mode == "synchronous"
        self._unsettled += wants_verdict
        fields |= {"wave": wave, "count": self._count, "loss": self._loss, "wantsVerdict": wants_verdict}
        self.control.tell("wave", [value.clone() for value in buffers.values()], buffers=list(buffers), **fields)
        self._count = self._loss = 0.0


class WspUpdates(Updates):
    """An optimizer step for each minibatch. Each fragment of the weights pushes their sum once a wave."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._clip = self.plan.sync.clip_norm * math.sqrt(len(self.weights.flat) / self.plan.trainable_values)
        self._replicas = [Replica(fragment, self.weights) for fragment in self.fragments]
        self._due = {replica.fragment.due % self._rules.wave_length: replica for replica in self._replicas}
        if not self._replicas:
            self.merged = sys.maxsize

    def can_catch_up(self, limit: int) -> bool:
        return any(replica.can_catch_up(limit) for replica in self._replicas)

    def catch_up(self, limit: int) -> None:
        for replica in self._replicas:
            if replica.can_catch_up(limit):
                replica.catch_up(limit)
        self.merged = min(replica.merged for replica in self._replicas)

    def is_due(self) -> bool:
        return self._rules.ends_wave(self._minibatches) or self._minibatches % self._rules.wave_length in self._due

    def push(self) -> None:
        if replica := self._due.get(self._minibatches % self._rules.wave_length):
            replica.push(self._minibatches)
        elif not self._replicas:
            self.weights.check()
        if self._rules.ends_wave(self._minibatches):
            self._report(self._rules.wave_of(self._minibatches))

    def holds_back(self, clock: int) -> bool:
        trained = self._minibatches == clock * self._rules.wave_length
        return trained and any(replica.pushed < self._minibatches for replica in self._replicas)

    def flush(self) -> None:
        for replica in self._replicas:
            if replica.pushed < self._minibatches:
                replica.push(self._minibatches)

    def _absorb(self, gradients: Gradients) -> None:
        factor = clip_factor(gradients.norm / gradients.scale, self._clip) / gradients.scale
        with self.weights.updating(skipped=not gradients.by_name):
            self.optimizer.step(gradients.by_name, factor, gradients.offset)
        for replica in self._replicas:
            replica.count += gradients.count


class SynchronousUpdates(Updates):
    """The servers average each wave's gradients. Every worker then takes the same step, so their optimizers agree.

    The coordinator's verdict brings what no stage knows alone: the whole gradient's norm, the parameters that no
    worker used, and whether anything overflowed.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._sum = torch.zeros_like(self.weights.flat)
        self._sums = self.weights.split(self._sum)
        self._used: set[str] = set()
        self._overflowed = False
        self._awaiting_mean = False

    def can_catch_up(self, limit: int) -> bool:
        return self._awaiting_mean and all(fragment.clock > self.clock for fragment in self.fragments)

    def catch_up(self, limit: int) -> None:
        if self.fragments:
            self._sum.copy_(self.fragments[0].take(self.clock + 1, {}), non_blocking=True)
        norm = gradient_norm(self._sums.values()) if self.plan.sync.clip_norm else 0.0
        unused = [name for name in self._sums if name not in self._used]
        self._report(self.clock, norm=norm, unused=unused, overflowed=self._overflowed)
        self._awaiting_mean = False

    def settle(self, verdict: Message) -> None:
        super().settle(verdict)
        if not verdict["overflowed"]:
            unused = set(verdict["unused"])
            means = {name: mean for name, mean in self._sums.items() if name not in unused}
            factor = clip_factor(verdict["norm"], self.plan.sync.clip_norm)
            self.optimizer.step(means, factor, self.deal.wave(self.clock).offset)
            self.weights.check()
        self._sum.zero_()
        self._used.clear()
        self._overflowed = False
        self.merged += self._rules.wave_length

    def _absorb(self, gradients: Gradients) -> None:
        self._overflowed |= gradients.overflowed
        if gradients.by_name:
            self._used.update(gradients.by_name)
            sums = [self._sums[name] for name in gradients.by_name]
            torch._foreach_add_(sums, list(gradients.by_name.values()), alpha=gradients.count / gradients.scale)

    def push(self) -> None:
        if self._count:
            self._sum /= self._count
        if self.fragments:
            self.fragments[0].push(self.clock, self._sum, self._count)
        self._awaiting_mean = True
