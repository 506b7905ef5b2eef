"""A server's part in the exchange: it merges the chunks that it owns and relays others for its node."""

import threading
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from hetpipe.protocol import ChunkMessage, Message, Pull, Push, Seed
from hetpipe.transport.link import Link
from hetpipe_core.formats.plan import SyncPlan
from hetpipe_core.wsp.routes import Chunk
from hetpipe_core.wsp.rules import ServerClock


class Mean:
    """The mean of one wave's pushes, weighted by their counts.

    With `ordered`, they are added in the order of their sources, so the rounding does not depend on timing.
    """

    def __init__(self, ordered: bool) -> None:
        self.count = 0.0
        self._sum: Tensor | None = None
        self._ordered = ordered
        self._waiting: dict[int, Push] = {}
        self._added = 0

    def add(self, source: int, push: Push) -> None:
        self._waiting[source if self._ordered else self._added] = push
        while next_push := self._waiting.pop(self._added, None):
            self._added += 1
            self.count += (count := next_push.count)
            if (values := next_push.values) is not None:
                self._sum = values.mul_(count) if self._sum is None else self._sum.add_(values, alpha=count)

    def finish(self) -> Tensor | None:
        return None if self._sum is None else self._sum.div_(self.count)


class ChunkServer:
    """One chunk on one server. It goes out the moment that its wave is complete, while others still come in."""

    def __init__(self, chunk: Chunk, name: str, sync: SyncPlan, links: Mapping[str, Link]) -> None:
        self._chunk, self._sync = chunk, sync
        self._sources = chunk.sources(name)
        self._links = links
        self._owner = None if chunk.owner == name else links[chunk.owner]
        self._clock = ServerClock(len(self._sources))
        self._means: dict[int, Mean] = {}
        self._weights = torch.empty(0)
        self._lock = threading.Lock()

    def handle(self, message: Message) -> None:
        with self._lock:
            match message:
                case Push():
                    self._merge(message)
                case Pull():
                    self._publish(message.clock, message.values)
                case Seed() if self._owner is not None:
                    self._owner.send(message, "push")
                case Seed():
                    self._weights = message.values
                    if message.levels:
                        self._publish(0, self._weights)

    def _merge(self, push: Push) -> None:
        source, wave = self._sources.index(push.sender), push.wave
        complete = self._clock.push(source, wave)
        if self._sync.merge == "sum":
            if push.values is not None:
                self._weights = push.values.add_(self._weights)  # the old weights may still be on their way out
            if complete:
                self._publish(wave + 1, self._weights)
            return
        synchronous = self._sync.mode == "synchronous"
        self._means.setdefault(wave, Mean(ordered=synchronous)).add(source, push)
        if not complete:
            return
        mean = self._means.pop(wave)
        merged = mean.finish()
        if self._owner is not None:
            self._owner.send(Push(chunk=push.chunk, wave=wave, count=mean.count, values=merged), "push")
        elif synchronous:
            self._publish(wave + 1, merged)
        else:
            self._weights = self._weights if merged is None else merged.add_(self._weights)
            self._publish(wave + 1, self._weights)

    def _publish(self, clock: int, values: Tensor | None) -> None:
        for source, pushed in zip(self._sources, self._clock.pushed, strict=True):
            own_waves = pushed if self._sync.merge == "sum" else clock
            pull = Pull(chunk=self._chunk.index, clock=clock, own_waves=own_waves, values=values)
            self._links[source].send(pull, "pull")


class Shard:
    """All the chunks that pass through one server.

    Under WSP, one worker seeds the servers with the first weights, so they need neither the task nor its model.
    """

    def __init__(
        self, chunks: list[Chunk], name: str, sync: SyncPlan, links: Mapping[str, Link], seeded: Callable[[], None]
    ) -> None:
        mine = [chunk for chunk in chunks if name in chunk.pushes_to.values()]
        self._chunks = {chunk.index: ChunkServer(chunk, name, sync, links) for chunk in mine}
        self._unseeded = {chunk.index for chunk in mine if chunk.owner == name and sync.mode == "wsp"}
        self._seeded = seeded
        self._lock = threading.Lock()
        if not self._unseeded:
            seeded()

    def handle(self, message: Message) -> None:
        assert isinstance(message, ChunkMessage)
        self._chunks[message.chunk].handle(message)
        if isinstance(message, Seed):
            with self._lock:
                last = self._unseeded == {message.chunk}
                self._unseeded.discard(message.chunk)
            if last:
                self._seeded()
