"""A stage's pushes to the servers and its pulls from them, chunk by chunk. All of it lies in host memory."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from hetpipe.protocol import Message, Pull, Push, Seed
from hetpipe.stage.flat import FlatIndex, shaped_views
from hetpipe.stage.weights import not_finite_weight
from hetpipe.transport.link import Destination, Handler, Link
from hetpipe_core.formats.plan import Plan, Span
from hetpipe_core.wsp.routes import Chunk


@dataclass
class Arrival:
    """The pulls of one clock."""

    values: Tensor
    own_waves: dict[int, int] = field(default_factory=dict)
    """For each chunk that has arrived: how many of this worker's pushes it contains."""


class Fragment:
    """The chunks of a stage that are due after the same minibatch of a wave. Their values are packed into one tensor.

    Servers send each clock unasked, so a pull is usually here before it is needed.
    """

    def __init__(
        self,
        chunks: list[Chunk],
        links: Mapping[int, Link],
        first_value: int,
        masters: Mapping[str, Tensor],
        plan: Plan,
    ) -> None:
        self.due, self.plan, self._masters = chunks[0].due, plan, masters
        spans: list[Span] = []
        for chunk in chunks:
            start, stop = chunk.start - first_value, chunk.stop - first_value
            spans.append((spans.pop()[0] if spans and spans[-1][1] == start else start, stop))
        self.index = FlatIndex(masters, spans)
        ends = list(accumulate(chunk.stop - chunk.start for chunk in chunks))
        self.places = {c.index: slice(end - (c.stop - c.start), end) for c, end in zip(chunks, ends, strict=True)}
        self._links, self._like = links, next(iter(masters.values()))
        self._lock = threading.Lock()
        self._arrivals: dict[int, Arrival] = {}
        self.clock = -1
        """The newest clock that has arrived whole. Clock 0 comes only if the seed asks for it."""

    def new_values(self) -> Tensor:
        return torch.empty(self.index.size, dtype=self._like.dtype, pin_memory=self._like.is_cuda)

    def seed(self, values: Tensor, levels: bool) -> None:
        for chunk, place in self.places.items():
            self._links[chunk].send(Seed(chunk=chunk, values=values[place], levels=levels), "push")

    def push(self, wave: int, count: float, values: Tensor | None, base: Tensor | None = None) -> None:
        """Send `values`, less `base`. Neither may change afterwards."""
        for chunk in self.places:
            self._links[chunk].send(partial(self._make_push, chunk, wave, count, values, base), "push")

    def push_gradients(self, wave: int, count: float, gradients: dict[str, Tensor], factor: float) -> None:
        """In synchronous mode. It frees the gradients on the device, where the workers' mean will take their place."""
        if not count:
            self.push(wave, count, None)
            return
        values = self.new_values()
        if gradients and factor != 1:
            torch._foreach_mul_(list(gradients.values()), factor)
        for name, view in shaped_views(values, self._masters).items():
            if name in gradients:
                view.copy_(gradients.pop(name).to_dense(), non_blocking=True)
            else:
                view.zero_()
        self.push(wave, count, values)

    def take(self, clock: int) -> Arrival:
        with self._lock:
            arrival = self._arrivals[clock]
            self._arrivals = {later: waiting for later, waiting in self._arrivals.items() if later > clock}
        return arrival

    def destination(self, pull: Pull) -> Tensor:
        with self._lock:
            if pull.clock not in self._arrivals:
                self._arrivals[pull.clock] = Arrival(self.new_values())
            return self._arrivals[pull.clock].values[self.places[pull.chunk]]

    def note(self, pull: Pull) -> bool:
        """Whether this chunk completes its clock."""
        if pull.values is None:  # the mean gradient of a wave whose count was 0
            self.destination(pull).zero_()
        with self._lock:
            arrival = self._arrivals[pull.clock]
            arrival.own_waves[pull.chunk] = pull.own_waves
            if complete := len(arrival.own_waves) == len(self.places):
                self.clock = pull.clock
        return complete

    def _make_push(self, chunk: int, wave: int, count: float, values: Tensor | None, base: Tensor | None) -> Push:
        """In the link's thread. It keeps a NaN weight from reaching the servers, and through them other workers."""
        place = self.places[chunk]
        sent = values[place] if count and values is not None else None
        if sent is not None and base is not None:
            sent = sent - base[place]
            if not sent.sum().isfinite() and len(bad := (~sent.isfinite()).nonzero()):
                raise not_finite_weight(self.index.name_at(place.start + int(bad[0])))
        return Push(chunk=chunk, wave=wave, count=count, values=sent)


class Exchange(NamedTuple):
    """A stage's end of the exchange. Its links to the servers must receive with `handler` and `destination`."""

    fragments: list[Fragment]
    """One unless the plan staggers. A lone worker, and a stage with nothing to train, have none."""
    handler: Handler
    destination: Destination


def open_exchange(
    chunks: list[Chunk],
    servers: Mapping[str, Link],
    name: str,
    span: Span,
    masters: Mapping[str, Tensor],
    arrived: Callable[[], None],
    plan: Plan,
) -> Exchange:
    """For the stage called `name`. `arrived` is called, in a link's thread, whenever a fragment has a new clock."""
    chunks = [chunk for chunk in chunks if name in chunk.pushes_to]
    links = {chunk.index: servers[chunk.pushes_to[name]] for chunk in chunks}
    by_due = {
        due: Fragment([chunk for chunk in chunks if chunk.due == due], links, span[0], masters, plan)
        for due in sorted({chunk.due for chunk in chunks})
    }
    by_chunk = {chunk.index: by_due[chunk.due] for chunk in chunks}

    def note(message: Message) -> None:
        assert isinstance(message, Pull)
        if by_chunk[message.chunk].note(message):
            arrived()

    def destination(message: Message) -> Tensor:
        assert isinstance(message, Pull)
        return by_chunk[message.chunk].destination(message)

    return Exchange(list(by_due.values()), note, destination)
