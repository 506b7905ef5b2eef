"""What a stage does with its gradients: the WSP rule, and the synchronous one."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hetpipe.control import Control
from hetpipe.failures import Failure
from hetpipe.stage.exchange import Exchange
from hetpipe.stage.optimizer import StageOptimizer, clip_factor, gradient_norm
from hetpipe.stage.weights import Weights
from hetpipe.transport.message import Message
from hetpipe_core.plan import Plan
from hetpipe_core.samples import Deal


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
    deal: Deal
    weights: Weights
    optimizer: StageOptimizer
    exchange: Exchange
    control: Control
    buffers: Callable[[], Mapping[str, Tensor]]

    def __post_init__(self) -> None:
        self.clock = 0
        self._waves = 0
        self._count = self._loss = 0.0
        self._unsettled = 0

    @abstractmethod
    def _absorb(self, gradients: Gradients) -> None: ...

    @abstractmethod
    def _close_wave(self) -> None: ...

    @abstractmethod
    def can_catch_up(self, limit: int) -> bool: ...

    @abstractmethod
    def catch_up(self, limit: int) -> None:
        """Take in what has come from the servers, up to this clock."""

    def absorb(self, gradients: Gradients) -> None:
        self._count += gradients.count
        self._loss += gradients.count * gradients.loss
        self._absorb(gradients)

    def end_wave(self) -> None:
        self._close_wave()
        self._waves += 1

    def settle(self, verdict: Message) -> None:
        """The coordinator's answer to a report: the buffers, averaged over the workers."""
        self._unsettled -= 1
        buffers = self.buffers()
        for name, value in zip(verdict["buffers"], verdict.tensors, strict=True):
            if value.is_floating_point() or not (self._unsettled or self._count):  # a counter must not go back
                buffers[name].data.copy_(value)

    def rests_at(self, clock: int) -> bool:
        """Whether the stage holds exactly the state after this many waves."""
        return self._waves == clock <= self.clock and not self._unsettled

    def _report(self, wave: int, **fields: Any) -> None:
        buffers = self.buffers() if len(self.plan.workers) > 1 else {}
        wants_verdict = bool(buffers) or self.plan.sync.mode == "synchronous"
        self._unsettled += wants_verdict
        fields |= {"wave": wave, "count": self._count, "loss": self._loss, "wantsVerdict": wants_verdict}
        self.control.tell("wave", [value.clone() for value in buffers.values()], buffers=list(buffers), **fields)
        self._count = self._loss = 0.0

    def _check_weights(self) -> None:
        if name := self.weights.first_not_finite():
            raise Failure("NotFinite", f"an optimizer step made {name} NaN or infinite; try a lower learning rate")


class WspUpdates(Updates):
    """An optimizer step for each minibatch, and one push of their sum for each wave."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._clip = self.plan.sync.clip_norm * math.sqrt(len(self.weights.flat) / self.plan.trainable_values)
        self._pushed: dict[int, Tensor] = {}
        if self.exchange.active:
            self._base = self.weights.flat.clone()
            """The weights without the steps of the current wave."""
        else:
            self.clock = sys.maxsize

    def can_catch_up(self, limit: int) -> bool:
        return min(limit, self.exchange.clock) > self.clock

    def catch_up(self, limit: int) -> None:
        self.clock = min(limit, self.exchange.clock)
        self.weights.rebase(self._base, self.exchange.take(self.clock, self._pushed))

    def _absorb(self, gradients: Gradients) -> None:
        factor = clip_factor(gradients.norm / gradients.scale, self._clip) / gradients.scale
        with self.weights.updating(skipped=not gradients.by_name):
            self.optimizer.step(gradients.by_name, factor, gradients.offset)

    def _close_wave(self) -> None:
        self._check_weights()
        if self.exchange.active:
            self._pushed[self._waves] = self.exchange.push(self._waves, self.weights.flat - self._base, self._count)
            self._base.copy_(self.weights.flat)
        self._report(self._waves)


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
        return self._awaiting_mean and (not self.exchange.active or self.exchange.clock > self.clock)

    def catch_up(self, limit: int) -> None:
        if self.exchange.active:
            self._sum.copy_(self.exchange.take(self.clock + 1, {}), non_blocking=True)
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
            self._check_weights()
        self._sum.zero_()
        self._used.clear()
        self._overflowed = False
        self.clock += 1

    def _absorb(self, gradients: Gradients) -> None:
        self._overflowed |= gradients.overflowed
        if gradients.by_name:
            self._used.update(gradients.by_name)
            sums = [self._sums[name] for name in gradients.by_name]
            torch._foreach_add_(sums, list(gradients.by_name.values()), alpha=gradients.count / gradients.scale)

    def _close_wave(self) -> None:
        if self._count:
            self._sum /= self._count
        if self.exchange.active:
            self.exchange.push(self._waves, self._sum, self._count)
        self._awaiting_mean = True
