"""A server's part in the exchange: it merges the chunks that it owns and relays others for its node."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from hetpipe.merging import codec
from hetpipe.protocol import ChunkMessage, Message, Pull, Push, Seed
from hetpipe.transport.link import Link
from hetpipe_core.api.job import Compression
from hetpipe_core.formats.plan import Span, SyncPlan
from hetpipe_core.wsp.routes import Chunk
from hetpipe_core.wsp.rules import ServerClock


class Mean:
    """The mean of one wave's pushes, weighted by their counts.

    With `ordered`, they are added in the order of their sources, so the rounding does not depend on timing.
    """

    def __init__(self, ordered: bool, compression: Compression) -> None:
        self.count = 0.0
        self._sum: Tensor | None = None
        self._unit = 1.0
        """The first push's count. In these units the sum starts as that push, with no pass over its values."""
        self._ordered, self._compression = ordered, compression
        self._waiting: dict[int, Push] = {}
        self._added = 0

    def add(self, source: int, push: Push) -> None:
        self._waiting[source if self._ordered else self._added] = push
        while next_push := self._waiting.pop(self._added, None):
            self._added += 1
            self.count += next_push.count
            if (values := next_push.values) is None:
                continue
            if self._sum is None:
                self._sum, self._unit = _values_of(next_push, self._compression), next_push.count
            elif next_push.rounded:
                codec.add_decoded(self._sum, values, self._compression, next_push.count / self._unit)
            else:
                self._sum.add_(values, alpha=next_push.count / self._unit)

    def finish(self) -> tuple[Tensor | None, float]:
        """A tensor, if any push had values, and the factor that makes it the mean."""
        return self._sum, self._unit / (self.count or 1)


def _values_of(push: Push, compression: Compression) -> Tensor | None:
    if push.values is None or not push.rounded:
        return push.values
    start, stop = push.span
    return codec.add_decoded(torch.zeros(stop - start, dtype=torch.float32), push.values, compression)


class ChunkServer:
    """One chunk on one server. It goes out the moment that its wave is complete, while others still come in.

    Rounded pushes get a rounded answer, and the server keeps what that lacks for the next one. Exact pushes get an
    exact answer, which leaves nothing over. A relay passes pulls on as they are.
    """

    def __init__(self, chunk: Chunk, name: str, sync: SyncPlan, links: Mapping[str, Link]) -> None:
        self._chunk, self._sync = chunk, sync
        self._sources = chunk.sources(name)
        self._links = links
        self._owner = None if chunk.owner == name else links[chunk.owner]
        self._clock = ServerClock(len(self._sources))
        self._means: dict[int, Mean] = {}
        self._weights = torch.empty(0)
        self._unsent = torch.zeros(0 if sync.compression == "none" else chunk.stop - chunk.start, dtype=torch.float32)
        self._lock = threading.Lock()

    def handle(self, message: Message) -> None:
        with self._lock:
            match message:
                case Push() if self._sync.merge == "sum":
                    self._sum(message)
                case Push():
                    self._average(message)
                case Pull():
                    self._publish(message.clock, message.values, message.rounded)
                case Seed() if self._owner is not None:
                    self._owner.send(message, "push")
                case Seed():
                    self._weights = message.values
                    if message.levels:
                        self._publish(0, self._weights, rounded=False)

    def _sum(self, push: Push) -> None:
        complete = self._clock.push(self._sources.index(push.sender), push.wave)
        self._move_weights(_values_of(push, self._sync.compression), 1.0)
        if complete:
            self._publish_weights(push.wave + 1, push.rounded)

    def _average(self, push: Push) -> None:
        source, wave = self._sources.index(push.sender), push.wave
        complete = self._clock.push(source, wave)
        synchronous = self._sync.mode == "synchronous"
        self._means.setdefault(wave, Mean(synchronous, self._sync.compression)).add(source, push)
        if not complete:
            return
        mean = self._means.pop(wave)
        if self._owner is not None:
            values = self._with_unsent(*mean.finish(), push.rounded)
            self._owner.send(push.model_copy(update={"count": mean.count, "values": values}), "push")
        elif synchronous:
            self._publish(wave + 1, self._with_unsent(*mean.finish(), push.rounded), push.rounded)
        else:
            self._move_weights(*mean.finish())
            self._publish_weights(wave + 1, push.rounded)

    def _with_unsent(self, total: Tensor | None, factor: float, rounded: bool) -> Tensor | None:
        """What to send for a mean that this server does not apply itself."""
        if total is None:
            return None
        if rounded:
            return codec.encode(self._unsent.add_(total, alpha=factor), self._sync.compression)
        total.mul_(factor)
        if self._sync.compression != "none":
            total.add_(self._unsent)
            self._unsent.zero_()
        return total

    def _move_weights(self, change: Tensor | None, factor: float) -> None:
        if change is None:
            return
        if self._sync.compression != "none":
            self._unsent.add_(change, alpha=factor)
        change = change.to(self._weights.dtype)
        self._weights = torch.add(self._weights, change, alpha=factor, out=change)  # the old ones may be on their way

    def _publish_weights(self, clock: int, rounded: bool) -> None:
        if rounded:
            self._publish(clock, codec.encode(self._unsent, self._sync.compression), rounded)
        else:
            self._unsent.zero_()
            self._publish(clock, self._weights, rounded)

    def _publish(self, clock: int, values: Tensor | None, rounded: bool) -> None:
        index, span = self._chunk.index, self._chunk.span
        for source, pushed in zip(self._sources, self._clock.pushed, strict=True):
            own_waves = pushed if self._sync.merge == "sum" else clock
            pull = Pull(chunk=index, span=span, clock=clock, own_waves=own_waves, values=values, rounded=rounded)
            self._links[source].send(pull, "pull")


class Shard:
    """All the chunks that pass through one server. Stages may cut them anew, so each is set up by its first message.

    Under WSP, one worker seeds the servers with the first weights, so they need neither the task nor its model.
    """

    def __init__(
        self, chunks: list[Chunk], name: str, sync: SyncPlan, links: Mapping[str, Link], seeded: Callable[[], None]
    ) -> None:
        self._chunks = {chunk.index: chunk for chunk in chunks if name in chunk.pushes_to.values()}
        self._name, self._sync, self._links, self._seeded = name, sync, links, seeded
        self._servers: dict[Span, ChunkServer] = {}
        owned = sum(chunk.stop - chunk.start for chunk in chunks if chunk.owner == name)
        self._unseeded = owned if sync.mode == "wsp" else 0
        self._lock = threading.Lock()
        if not self._unseeded:
            seeded()

    def handle(self, message: Message) -> None:
        assert isinstance(message, ChunkMessage)
        chunk, (start, stop) = self._chunks[message.chunk], message.span
        with self._lock:
            if message.span not in self._servers:
                part = replace(chunk, start=start, stop=stop)
                self._servers[message.span] = ChunkServer(part, self._name, self._sync, self._links)
        self._servers[message.span].handle(message)
        if isinstance(message, Seed) and chunk.owner == self._name:
            with self._lock:
                self._unseeded -= stop - start
                last = not self._unseeded
            if last:
                self._seeded()
