"""The forward and backward pass of one microbatch on one stage. A minibatch that is not split is one microbatch."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.feed import Minibatch
from hetpipe.protocol import Activations, Batch, Carried, Gradients, Message, VersionId
from hetpipe.stage.boundary import carry, holds_nan, narrow, restore, unpack_batch
from hetpipe.stage.buffers import copy_buffers, mend_buffers, set_buffers
from hetpipe.stage.casts import SharedCasts
from hetpipe.stage.context import StageContext, check_count, read_loss
from hetpipe.stage.gradients import GradientSum, gradient_norm, read_numbers
from hetpipe.stage.loss_scale import LossScale
from hetpipe.stage.step import OptimizerStep
from hetpipe.stage.ties import Ties
from hetpipe.stage.weights import Version, Weights, refusing_writes
from hetpipe_core.formats.attempt import StageId
from hetpipe_core.wsp.samples import SampleRange

Outgoing = Callable[[], Message]
"""Makes the neighbour's message, in the link's thread."""


@dataclass
class InFlight:
    """A microbatch between its two passes."""

    step: OptimizerStep
    minibatch: int
    samples: SampleRange
    graph: int | None = None
    batch: Batch | None = None
    inputs: list[Any] | None = None
    outputs: Any = None
    """None if it is empty or met trouble."""
    buffers: Mapping[str, Tensor] = field(default_factory=dict)
    """As they were before the forward pass, if that will be recomputed."""
    nan_from: str | None = None


@dataclass
class Loss:
    """A microbatch's, still on the device."""

    mean: Tensor
    count: Tensor | float
    minibatch: int
    nan_from: str | None


class Passes:
    def __init__(self, context: StageContext, weights: Weights, ties: Ties, scale: LossScale) -> None:
        self._context, self._weights, self._ties, self._scale = context, weights, ties, scale
        self._rules, self._name = context.rules, str(context.id)
        self._recompute = context.stage.recompute and context.downstream is not None
        self._sum = GradientSum({**weights.parameters, **context.model.shared}, weights.dtype)
        self._casts = SharedCasts(self._rules.microbatches_per_step > 1 and context.spec.precision != "fp32")
        self._in_flight: dict[int, InFlight] = {}
        self._losses: list[Loss] = []
        self._must_check_writes = weights.stash
        self._step: OptimizerStep

    def begin_step(self, microbatch: int, weights: Version, version: VersionId | None) -> None:
        first = self._rules.minibatch_of(microbatch)
        last = self._rules.minibatch_of(microbatch + self._rules.microbatches_per_step - 1)
        borrowed, buffers = self._ties.swap_weights(weights), copy_buffers(self._context.model)
        self._step = OptimizerStep(self._name, range(first, last + 1), weights, borrowed, version, buffers)
        self._casts.begin_step()

    def forward(self, microbatch: int, source: Minibatch | Activations) -> Outgoing | None:
        step, minibatch = self._step, self._rules.minibatch_of(microbatch)
        flight = self._in_flight[microbatch] = InFlight(step, minibatch, SampleRange(0, 0))
        self._use(step)
        with step.noting(minibatch):
            if isinstance(source, Activations):
                self._receive(flight, source)
            else:
                self._admit(flight, source, (microbatch - 1) % self._rules.microbatches)
            if flight.inputs is not None:
                with self._keeping(flight):
                    flight.outputs = self._run(flight)
        if self._context.downstream is None:
            return None
        message = Activations(
            samples=flight.samples,
            minibatch_offset=step.offset,
            graph=flight.graph,
            batch=flight.batch,
            values=None if flight.outputs is None else carry(flight.outputs),
            version=step.version,
            nan_from=flight.nan_from,
            overflow=self._scale.take_overflow(),
            troubles=step.troubles,
        )
        if self._recompute:
            flight.outputs = None
        return partial(self._finish_activations, message)

    def backward(self, microbatch: int, source: Gradients | None) -> tuple[OptimizerStep | None, Outgoing | None]:
        """Returns the step if this completes it, and the previous stage's message."""
        flight = self._in_flight.pop(microbatch)
        step, ran = flight.step, False
        self._use(step)
        with step.noting(flight.minibatch):
            ran = self._from_loss(flight) if source is None else self._from_downstream(flight, source)
        flight.outputs = None
        if complete := microbatch % self._rules.microbatches_per_step == 0:
            self._close(step, source)
        else:
            self._sum.collect()
        outgoing = None
        if self._context.upstream is not None:
            returned = [value.grad if isinstance(value, Tensor) else None for value in flight.inputs or ()]
            values = carry(returned) if ran and step.count and not step.troubles else None
            message = Gradients(
                values=values, count=step.count, weight=step.weight, scale=step.scale, troubles=step.troubles
            )
            outgoing = partial(self._finish_gradients, message)
        return step if complete else None, outgoing

    def _use(self, step: OptimizerStep) -> None:
        self._weights.use(step.weights)
        self._ties.use(step.borrowed)

    def _run(self, flight: InFlight) -> Any:
        assert flight.graph is not None and flight.inputs is not None
        return self._context.run("train", flight.graph, flight.inputs, flight.samples)

    def _admit(self, flight: InFlight, minibatch: Minibatch, part: int) -> None:
        flight.step.loaded[flight.minibatch], flight.step.offset = minibatch, minibatch.samples.offset
        if minibatch.error is not None:
            flight.step.note(minibatch.error, flight.minibatch)
        elif (microbatch := minibatch.parts[part]).samples.size:
            flight.samples = microbatch.samples
            flight.graph, flight.inputs, flight.batch = self._context.admit("train", microbatch.batch)

    def _receive(self, flight: InFlight, source: Activations) -> None:
        flight.samples, flight.graph, flight.batch = source.samples, source.graph, source.batch
        flight.nan_from, flight.step.offset = source.nan_from, source.minibatch_offset
        flight.step.add(source.troubles)
        self._scale.overflowed(source.overflow)
        if source.graph is not None:  # even after trouble, since a new graph's batch comes only once
            self._context.model.prepare("train", source.graph, partial(unpack_batch, source.batch))
        if source.values is not None:
            flight.inputs = [restore(value) for value in source.values]

    def _keeping(self, flight: InFlight) -> AbstractContextManager[Any]:
        """A pass that will be recomputed drops what autograd saves, but still learns which outputs need gradients."""
        if not (self._must_check_writes or self._recompute):
            return nullcontext()
        stack = ExitStack()
        if self._must_check_writes:
            self._must_check_writes = False
            stack.enter_context(refusing_writes(self._weights.parameters))
        if self._recompute:
            flight.buffers = copy_buffers(self._context.model)
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0)))
        return stack

    def _from_loss(self, flight: InFlight) -> bool:
        """Each loss is weighted by its count, relative to the step's first, so that the sum stays in fp16's range."""
        step, parts = flight.step, self._rules.microbatches_per_step
        if flight.outputs is None:
            return False
        mean, count = read_loss(flight.outputs, flight.samples)
        if parts > 1:  # a lone part's count can wait, and come from the card with the loss
            count = check_count(count)
        if not isinstance(count, Tensor) and not count:
            return False
        if not self._losses:
            step.scale = self._scale.next()
        self._losses.append(Loss(mean.detach(), count, flight.minibatch, flight.nan_from))
        weight = step.scale
        if parts > 1:
            weight *= float(count) / (float(self._losses[0].count) * parts)
            step.count += float(count)
        step.weight += weight
        if mean.requires_grad:
            (mean if weight == 1 else mean.to(torch.promote_types(mean.dtype, torch.float32)) * weight).backward()
        return True

    def _from_downstream(self, flight: InFlight, source: Gradients) -> bool:
        step = flight.step
        step.count, step.weight, step.scale = source.count, source.weight, source.scale
        step.add(source.troubles)
        if source.values is None:
            return False
        with self._recomputed(flight) if self._recompute else nullcontext():
            pairs = zip(flight.outputs, map(restore, source.values), strict=True)
            if needed := [pair for pair in pairs if pair[1] is not None]:
                torch.autograd.backward(*zip(*needed, strict=True))
        return True

    @contextmanager
    def _recomputed(self, flight: InFlight) -> Iterator[None]:
        model = self._context.model
        newest = copy_buffers(model)
        set_buffers(model, flight.buffers)
        try:
            flight.outputs = self._run(flight)
            yield
        finally:
            set_buffers(model, newest)

    def _close(self, step: OptimizerStep, source: Gradients | None) -> None:
        """This is the one place in a step where the host waits for the card."""
        self._casts.end_step()
        for name, gradient in self._ties.take_gradients():
            self._sum.add(name, gradient)
        step.gradients = self._sum.take()
        self._ties.return_gradients(step.gradients)
        losses, self._losses = self._losses, []
        pairs = [number for loss in losses for number in (loss.mean, loss.count)]
        norm, *numbers = read_numbers([gradient_norm(step.gradients.values()), *pairs])
        if losses:
            step.count = sum(map(check_count, numbers[1::2]))
        for loss, mean, count in zip(losses, numbers[::2], numbers[1::2], strict=True):
            if count and not math.isfinite(mean):
                step.note_nan(f"the loss is {mean}", "forward", loss.nan_from or self._name, loss.minibatch)
            step.loss += mean * count if count else 0.0
        if step.applies and not math.isfinite(norm):
            self._on_overflow(step, source)
        if step.troubles:
            self._weights.check()  # then the optimizer is the cause, and skipping is of no use
            mend_buffers(self._context.model, step.buffers)
        if step.applies:
            step.norm = norm / step.weight
        else:
            step.gradients = {}

    def _on_overflow(self, step: OptimizerStep, source: Gradients | None) -> None:
        if step.scale > 1:
            self._scale.overflowed(step.scale)
            step.overflowed = True
            return
        me = self._context.id
        inherited = source is not None and holds_nan(source.values or [], infinity_too=True)
        names = [name for name, gradient in step.gradients.items() if not gradient.to_dense().isfinite().all()]
        what = f"the gradient of {names[-1]} is NaN or infinite" if names else "the gradient's norm is infinite"
        step.note_nan(what, "backward", str(StageId(me.worker, me.stage + inherited)))

    def _finish_activations(self, message: Activations) -> Message:
        if message.nan_from is None and holds_nan(message.values or []):
            message.nan_from = self._name
        message.values = self._narrowed(message.values, gradient=False)
        return message

    def _finish_gradients(self, message: Gradients) -> Message:
        message.values = self._narrowed(message.values, gradient=True)
        return message

    def _narrowed(self, values: list[Carried] | None, gradient: bool) -> list[Carried] | None:
        return values and [narrow(value, self._context.spec.precision, gradient) for value in values]
