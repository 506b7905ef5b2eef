"""A stage's pushes to the servers and its pulls from them, chunk by chunk. All that it keeps lies in host memory."""

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from hetpipe.merging import codec
from hetpipe.protocol import Message, Pull, Push, Seed
from hetpipe.stage.flat import FlatIndex, flat_view
from hetpipe.stage.weights import not_finite_weight
from hetpipe.transport.link import Destination, Handler, Link
from hetpipe_core.formats.plan import Plan, Span
from hetpipe_core.wsp.merge import reshapes
from hetpipe_core.wsp.routes import Chunk, keep_whole


@dataclass
class Arrival:
    """The pulls of one clock."""

    values: Tensor
    own_waves: dict[Span, int] = field(default_factory=dict)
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
        settle: Callable[[], None],
    ) -> None:
        self.due, self.plan = chunks[0].due, plan
        spans: list[Span] = []
        for chunk in chunks:
            start, stop = chunk.start - first_value, chunk.stop - first_value
            spans.append((spans.pop()[0] if spans and spans[-1][1] == start else start, stop))
        self.index = FlatIndex(masters, spans)
        ends = accumulate((chunk.stop - chunk.start for chunk in chunks), initial=0)
        self.places = {chunk.span: slice(*place) for chunk, place in zip(chunks, pairwise(ends), strict=True)}
        self._chunks, self._links, self._settle = chunks, links, settle
        self._masters, self._like = masters, next(iter(masters.values()))
        self._lock = threading.Lock()
        self._arrivals: dict[int, Arrival] = {}
        self.pushes = 0
        self.clock = -1
        """The newest clock that has arrived whole. Clock 0 comes only if the seed asks for it."""
        self._compression = plan.sync.compression
        self.rounds = self._compression != "none"
        self._unsent = self._new_values().zero_() if self.rounds else torch.empty(0)
        """What rounding has left out of the pushes so far."""
        self._merged: Tensor | None = None
        """Where pulls bring only changes: the merged weights, as far as the servers have sent them."""
        if self.rounds and plan.sync.mode == "wsp":
            self._merged = torch.cat([view.cpu() for view in self.index.views(masters)])

    def seed(self, values: Tensor, levels: bool) -> None:
        for chunk in self._chunks:
            seed = Seed(chunk=chunk.index, span=chunk.span, values=values[self.places[chunk.span]], levels=levels)
            self._links[chunk.index].send(seed, "push")

    def push(self, wave: int, count: float, weights: Tensor, base: Tensor) -> None:
        """Send `weights` less `base`, exactly, at no cost to the stage's thread. Neither may change afterwards."""
        self._send(wave, count, lambda span: weights[self.places[span]] - base[self.places[span]], False, weights)

    def push_from_device(
        self, wave: int, count: float, runs: Iterator[Tensor], factor: float = 1.0, weights: Tensor | None = None
    ) -> None:
        """Send `factor` times these flat runs, rounded if the plan says so. `weights` serve to name a NaN."""
        made = dict(self._pack(runs, factor)) if count else {}
        self._settle()
        self._send(wave, count, made.pop, self.rounds, weights)

    def push_gradients(self, wave: int, count: float, gradients: dict[str, Tensor], factor: float) -> None:
        """In synchronous mode. It frees the gradients on the device, where the workers' mean will take their place."""
        runs = (_like_master(gradients.pop(name, None), self._masters[name]) for name, _, _ in self.index.pieces)
        self.push_from_device(wave, count, runs, factor)

    def push_unsent(self, wave: int, count: float) -> None:
        """Send all that rounding has left out. The servers answer with their exact weights."""
        unsent, self._unsent = self._unsent, self._new_values().zero_()
        self._send(wave, count, lambda span: unsent[self.places[span]], False, None)

    def take(self, clock: int) -> Arrival:
        with self._lock:
            arrival = self._arrivals[clock]
            self._arrivals = {later: waiting for later, waiting in self._arrivals.items() if later > clock}
        return arrival

    def destination(self, pull: Pull) -> Tensor:
        if pull.rounded:
            start, stop = pull.span
            return torch.empty(codec.encoded_bytes(stop - start, self._compression), dtype=torch.uint8)
        return self._place_of(pull)

    def note(self, pull: Pull) -> bool:
        """In the link's thread. Says whether this chunk completes its clock."""
        values = self._place_of(pull)
        merged = None if self._merged is None else self._merged[self.places[pull.span]]
        if pull.values is None:  # the mean gradient of a wave whose count was 0
            values.zero_()
        elif pull.rounded and merged is None:
            codec.add_decoded(values.zero_(), pull.values, self._compression)
        elif pull.rounded and merged is not None:
            values.copy_(codec.add_decoded(merged, pull.values, self._compression))
        elif merged is not None:
            merged.copy_(values)
        with self._lock:
            arrival = self._arrivals[pull.clock]
            arrival.own_waves[pull.span] = pull.own_waves
            if complete := len(arrival.own_waves) == len(self.places):
                self.clock = pull.clock
        return complete

    def _new_values(self) -> Tensor:
        return torch.empty(self.index.size, dtype=self._like.dtype, pin_memory=self._like.is_cuda)

    def _place_of(self, pull: Pull) -> Tensor:
        with self._lock:
            if pull.clock not in self._arrivals:
                self._arrivals[pull.clock] = Arrival(self._new_values())
            return self._arrivals[pull.clock].values[self.places[pull.span]]

    def _pack(self, runs: Iterator[Tensor], factor: float) -> Iterator[tuple[Span, Tensor]]:
        """Each chunk's values or bytes on the host. From a card they are ready once the work queued so far is done."""
        run = self._like.new_empty(0)
        for span, place in self.places.items():
            if self.rounds:
                values = self._unsent[place].to(self._like.device, non_blocking=True)
            else:
                values = self._like.new_zeros(place.stop - place.start)
            filled = 0
            while filled < len(values):
                run = run if len(run) else next(runs)
                size = min(len(run), len(values) - filled)
                values[filled : filled + size].add_(run[:size], alpha=factor)
                run, filled = run[size:], filled + size
            sent = codec.encode(values, self._compression) if self.rounds else values
            if self.rounds and values.is_cuda:  # on the host they are the same memory
                self._unsent[place].copy_(values, non_blocking=True)
            yield span, sent.to("cpu", non_blocking=True)

    def _send(
        self, wave: int, count: float, values_of: Callable[[Span], Tensor], rounded: bool, weights: Tensor | None
    ) -> None:
        def make_push(chunk: Chunk) -> Push:
            values = values_of(chunk.span) if count else None
            if values is not None and weights is not None:
                self._check(chunk, values, rounded, weights)
            return Push(chunk=chunk.index, span=chunk.span, wave=wave, count=count, values=values, rounded=rounded)

        self.pushes = wave + 1
        for chunk in self._chunks:
            self._links[chunk.index].send(partial(make_push, chunk), "push")

    def _check(self, chunk: Chunk, values: Tensor, rounded: bool, weights: Tensor) -> None:
        """In the link's thread. It keeps a NaN weight from reaching the servers, and through them other workers."""
        size = chunk.stop - chunk.start
        if codec.stands_for_finite(values, size) if rounded else values.sum().isfinite() or values.isfinite().all():
            return
        # Reshaping and rounding spread a NaN, and may overflow on a weight that is only huge.
        worst = weights.abs().nan_to_num_(nan=torch.inf, posinf=torch.inf).argmax()
        raise not_finite_weight(self.index.name_at(int(worst)))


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
    settle: Callable[[], None] = lambda: None,
) -> Exchange:
    """For the stage called `name`.

    `arrived` is called, in a link's thread, whenever a fragment has a new clock. `settle` is called between the
    device's work on a push and its sending, so that an emulated device can take its time.
    """
    chunks = [chunk for chunk in chunks if name in chunk.pushes_to]
    if chunks and reshapes(plan.sync.merge, len(plan.workers)):
        ends = accumulate((master.numel() for master in masters.values()), initial=span[0])
        chunks = keep_whole(chunks, pairwise(ends))
    links = {chunk.index: servers[chunk.pushes_to[name]] for chunk in chunks}
    by_due = {
        due: Fragment([chunk for chunk in chunks if chunk.due == due], links, span[0], masters, plan, settle)
        for due in sorted({chunk.due for chunk in chunks})
    }
    by_span = {chunk.span: by_due[chunk.due] for chunk in chunks}

    def note(message: Message) -> None:
        assert isinstance(message, Pull)
        if by_span[message.span].note(message):
            arrived()

    def destination(message: Message) -> Tensor:
        assert isinstance(message, Pull)
        return by_span[message.span].destination(message)

    return Exchange(list(by_due.values()), note, destination)


def _like_master(gradient: Tensor | None, master: Tensor) -> Tensor:
    """Its values in the order in which the master's lie in memory."""
    if gradient is None:
        return master.new_zeros(1).expand(master.numel())
    gradient = gradient.to_dense()
    return flat_view(gradient if gradient.stride() == master.stride() else torch.empty_like(master).copy_(gradient))
