"""A server's part in the exchange: it merges the chunks that it owns and relays others for its node."""

import threading
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from hetpipe.transport.link import Link
from hetpipe.transport.wire import Message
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
        self._waiting: dict[int, Message] = {}
        self._added = 0

    def add(self, source: int, push: Message) -> None:
        self._waiting[source if self._ordered else self._added] = push
        while next_push := self._waiting.pop(self._added, None):
            self._added += 1
            self.count += (count := next_push["count"])
            for values in next_push.tensors:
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
            if message.kind == "push":
                self._merge(message)
            elif message.kind == "pull":
                self._publish(message["clock"], next(iter(message.tensors), None))
            elif self._owner is not None:
                self._owner.send(message, "push")
            else:
                (self._weights,) = message.tensors

    def _merge(self, push: Message) -> None:
        source, wave = self._sources.index(push.sender), push["wave"]
        complete = self._clock.push(source, wave)
        if self._sync.merge == "sum":
            for values in push.tensors:
                self._weights = values.add_(self._weights)  # the old weights may still be on their way out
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
            fields = {**push.fields, "count": mean.count}
            self._owner.send(Message("push", fields, [] if merged is None else [merged]), "push")
        elif synchronous:
            self._publish(wave + 1, merged)
        else:
            self._weights = self._weights if merged is None else merged.add_(self._weights)
            self._publish(wave + 1, self._weights)

    def _publish(self, clock: int, values: Tensor | None) -> None:
        for source, pushed in zip(self._sources, self._clock.pushed, strict=True):
            fields = {"chunk": self._chunk.index, "clock": clock}
            if self._sync.merge == "sum":
                fields["ownWaves"] = pushed
            self._links[source].send(Message("pull", fields, [] if values is None else [values]), "pull")


class Shard:
    """Under WSP, worker 0 seeds the servers with the first weights, so they need neither the task nor its model."""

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
        self._chunks[message["chunk"]].handle(message)
        if message.kind == "seed":
            with self._lock:
                last = self._unseeded == {message["chunk"]}
                self._unseeded.discard(message["chunk"])
            if last:
                self._seeded()
