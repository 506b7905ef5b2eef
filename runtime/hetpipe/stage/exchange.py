"""A stage's pushes to the servers and its pulls from them, chunk by chunk."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from hetpipe.transport.link import Link
from hetpipe.transport.mesh import Mesh
from hetpipe.transport.staging import Staging
from hetpipe.transport.wire import Message
from hetpipe_core.formats.plan import Span
from hetpipe_core.wsp.routes import Chunk


@dataclass
class Pull:
    values: Tensor
    own_waves: dict[int, int] = field(default_factory=dict)
    """For each chunk that has arrived: how many of this worker's pushes it contains."""


class Fragment:
    """The chunks of a stage that are due after the same minibatch of a wave. Their values are packed into one tensor.

    Servers send each clock unasked, so a pull is usually here before it is needed. It lies in host memory.
    """

    def __init__(
        self, chunks: list[Chunk], links: Mapping[int, Link], first_value: int, dtype: torch.dtype, staging: Staging
    ) -> None:
        self.due = chunks[0].due
        self.spans: list[slice] = []
        """Of the stage's weights."""
        for chunk in chunks:
            start, stop = chunk.start - first_value, chunk.stop - first_value
            joins = self.spans and self.spans[-1].stop == start
            self.spans.append(slice(self.spans.pop().start if joins else start, stop))
        ends = list(accumulate(chunk.stop - chunk.start for chunk in chunks))
        self._slices = {c.index: slice(end - (c.stop - c.start), end) for c, end in zip(chunks, ends, strict=True)}
        self._links, self._size, self._dtype, self._staging = links, ends[-1], dtype, staging
        self._lock = threading.Lock()
        self._pulls: dict[int, Pull] = {}
        self._copied: Any = None
        """On a GPU: the event after which every push so far is in host memory."""
        self.clock = 0
        """The newest clock that has arrived whole."""

    def seed(self, weights: Tensor) -> None:
        values = torch.cat([weights[span] for span in self.spans]).cpu()
        for chunk, place in self._slices.items():
            self._links[chunk].send(Message("seed", {"chunk": chunk}, [values[place]]), "push")

    def push(self, wave: int, values: Tensor, count: float) -> Tensor:
        """Returns the values in host memory. They must not change until a pull contains them."""
        (values,), self._copied = self._staging.to_host([values])
        for chunk, place in self._slices.items():
            message = Message("push", {"chunk": chunk, "wave": wave, "count": count}, [values[place]] if count else [])
            self._links[chunk].send(message, "push", self._copied)
        return values

    def take(self, clock: int, pushed: dict[int, Tensor]) -> Tensor:
        """The values at this clock, plus those of the `pushed` waves that they lack. Drops the rest from `pushed`."""
        with self._lock:
            pull = self._pulls[clock]
            self._pulls = {later: waiting for later, waiting in self._pulls.items() if later > clock}
        for wave, values in list(pushed.items()):
            lacking = [self._slices[chunk] for chunk, waves in pull.own_waves.items() if waves <= wave]
            if lacking and self._copied is not None:
                self._copied.synchronize()
            for part in lacking:
                pull.values[part] += values[part]
            if not lacking:
                del pushed[wave]
        return pull.values

    def destination(self, message: Message) -> Tensor:
        with self._lock:
            if message["clock"] not in self._pulls:
                values = torch.empty(self._size, dtype=self._dtype, pin_memory=self._staging.pinned)
                self._pulls[message["clock"]] = Pull(values)
            return self._pulls[message["clock"]].values[self._slices[message["chunk"]]]

    def note(self, message: Message) -> bool:
        """Whether this chunk completes its clock."""
        if not message.tensors:  # the mean gradient of a wave whose count was 0
            self.destination(message).zero_()
        with self._lock:
            pull = self._pulls[message["clock"]]
            pull.own_waves[message["chunk"]] = message.fields.get("ownWaves", message["clock"])
            if complete := len(pull.own_waves) == len(self._slices):
                self.clock = message["clock"]
        return complete


def open_exchange(
    mesh: Mesh, name: str, span: Span, like: Tensor, arrived: Callable[[Message], None]
) -> list[Fragment]:
    """One fragment unless the plan staggers. A lone worker, and a stage with nothing to train, have none."""
    chunks, servers = [chunk for chunk in mesh.chunks if name in chunk.pushes_to], mesh.channel("exchange")
    links, staging = {chunk.index: servers[chunk.pushes_to[name]] for chunk in chunks}, Staging(like.device)
    by_due = {
        due: Fragment([chunk for chunk in chunks if chunk.due == due], links, span[0], like.dtype, staging)
        for due in sorted({chunk.due for chunk in chunks})
    }
    by_chunk = {chunk.index: by_due[chunk.due] for chunk in chunks}

    def note(message: Message) -> None:
        if by_chunk[message["chunk"]].note(message):
            arrived(Message("pulled"))

    mesh.receive("exchange", note, lambda message: by_chunk[message["chunk"]].destination(message))
    return list(by_due.values())
