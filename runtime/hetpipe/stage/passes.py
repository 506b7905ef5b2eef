"""The forward and backward pass of one minibatch on one stage."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.feed import Feed
from hetpipe.failures import Failure
from hetpipe.splitting.interface import Value
from hetpipe.stage.boundary import pack, unpack
from hetpipe.stage.context import StageContext, read_loss
from hetpipe.stage.loss_scale import LossScale
from hetpipe.stage.optimizer import gradient_norm
from hetpipe.stage.updates import Gradients
from hetpipe.stage.weights import Checkout
from hetpipe.transport.wire import Message
from hetpipe_core.formats.attempt import StageId
from hetpipe_core.wsp.samples import SampleRange


@dataclass
class InFlight:
    """A minibatch between its two passes."""

    block: SampleRange
    weights: Checkout
    graph: int = 0
    inputs: list[Any] = field(default_factory=list)
    outputs: Any = ()
    buffers: Mapping[str, Tensor] = field(default_factory=dict)
    """As they were before the forward pass, if it will be recomputed."""
    nan_from: str | None = None
    """The first stage whose output held a NaN."""


class Passes:
    def __init__(self, context: StageContext, feed: Feed, scale: LossScale) -> None:
        self._context, self._feed, self._scale = context, feed, scale
        self._recompute = context.stage.recompute and context.downstream is not None
        self._in_flight: dict[int, InFlight] = {}

    def forward(self, minibatch: int, source: Any, weights: Checkout, version: Any) -> Message | None:
        """`source` is the batch on the first stage, and elsewhere the message. Returns the next stage's message."""
        context = self._context
        flight = self._in_flight[minibatch] = InFlight(self._feed.block(minibatch), weights)
        if flight.block.size:
            self._take_inputs(flight, minibatch, source)
            with self._keeping(flight):
                flight.outputs = context.run("train", flight.graph, weights.for_model(), flight.inputs, flight.block)
        if context.downstream is None:
            return None
        if flight.nan_from is None and _any(flight.outputs, torch.isnan):
            flight.nan_from = str(context.id)
        overflow = self._scale.take_overflow() if flight.block.size else None
        fields = {"graph": flight.graph, "version": version, "nanFrom": flight.nan_from, "overflow": overflow}
        message = pack("activations", flight.outputs, context.spec.precision, **fields)
        if self._recompute:
            flight.outputs = ()
        return message

    def backward(self, minibatch: int, source: Message | None) -> tuple[Gradients, Message | None]:
        """Returns this stage's gradients and the previous stage's message."""
        flight = self._in_flight.pop(minibatch)
        result = self._from_loss(flight) if source is None else self._from_downstream(flight, source)
        result.by_name = flight.weights.take_gradients()
        result.norm = gradient_norm(result.by_name.values())
        if not math.isfinite(result.norm):
            self._on_overflow(flight, result, source)
        if self._context.upstream is None:
            return result, None
        returned = [value.grad if isinstance(value, Tensor) else None for value in flight.inputs]
        fields = {"count": result.count, "scale": result.scale}
        return result, pack("gradients", returned, self._context.spec.precision, **fields)

    def _take_inputs(self, flight: InFlight, minibatch: int, source: Any) -> None:
        if self._context.upstream is None:
            flight.graph, flight.inputs = self._context.model.admit("train", source)
            return
        flight.graph, flight.inputs, flight.nan_from = source["graph"], unpack(source), source["nanFrom"]
        self._scale.overflowed(source["overflow"])
        self._context.model.prepare("train", flight.graph, lambda: self._feed[minibatch])

    def _keeping(self, flight: InFlight) -> AbstractContextManager[Any]:
        """A pass that will be recomputed drops what autograd saves, but still learns which outputs need gradients."""
        if not self._recompute:
            return nullcontext()
        flight.buffers = {name: value.clone() for name, value in self._context.model.changing_buffers().items()}
        return torch.autograd.graph.saved_tensors_hooks(lambda _: None, lambda _: torch.empty(0))

    def _from_loss(self, flight: InFlight) -> Gradients:
        mean, count = read_loss(flight.outputs, flight.block) if flight.block.size else (None, 0.0)
        if mean is None or not count:
            return Gradients(flight.block.offset)
        scale = self._scale.next()
        if mean.requires_grad:
            (mean if scale == 1 else mean.float() * scale).backward()
        loss = float(mean.detach())
        if not math.isfinite(loss):
            raise self._not_finite(f"the loss is {loss}", "forward", flight.nan_from or str(self._context.id), flight)
        return Gradients(flight.block.offset, count, loss, scale)

    def _from_downstream(self, flight: InFlight, source: Message) -> Gradients:
        if source["count"]:
            with self._recomputed(flight) if self._recompute else nullcontext():
                pairs = [pair for pair in zip(flight.outputs, unpack(source), strict=True) if pair[1] is not None]
                if pairs:
                    torch.autograd.backward(*zip(*pairs, strict=True))
        return Gradients(flight.block.offset, source["count"], scale=source["scale"])

    @contextmanager
    def _recomputed(self, flight: InFlight) -> Iterator[None]:
        live = self._context.model.changing_buffers()
        newest = {name: value.clone() for name, value in live.items()}
        for name, value in flight.buffers.items():
            live[name].data.copy_(value)
        flight.outputs = self._context.run(
            "train", flight.graph, flight.weights.for_model(), flight.inputs, flight.block
        )
        yield
        for name, value in newest.items():
            live[name].data.copy_(value)

    def _on_overflow(self, flight: InFlight, result: Gradients, source: Message | None) -> None:
        if result.scale > 1:
            self._scale.overflowed(result.scale)
            result.by_name, result.overflowed = {}, True
            return
        me = self._context.id
        inherited = source is not None and _any(source.tensors, _not_finite)
        names = [name for name, gradient in result.by_name.items() if _any([gradient.to_dense()], _not_finite)]
        what = f"the gradient of {names[-1]} is NaN or infinite" if names else "the gradient's norm is infinite"
        raise self._not_finite(what, "backward", str(StageId(me.worker, me.stage + inherited)), flight)

    def _not_finite(self, what: str, direction: str, origin: str, flight: InFlight) -> Failure:
        epoch, position = divmod(flight.block.offset, self._feed.deal.epoch_size)
        where = f"the minibatch at position {position} of epoch {epoch + 1}"
        return Failure("NotFinite", f"{what} for {where}; it arose in the {direction} pass of {origin}")


def _not_finite(tensor: Tensor) -> Tensor:
    return ~tensor.isfinite()


def _any(values: Iterable[Value], test: Any) -> bool:
    return any(isinstance(value, Tensor) and value.is_floating_point() and test(value).any() for value in values)
