"""A stage's pushes to the servers and its pulls from them, chunk by chunk."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hetpipe.transport.mesh import Mesh
from hetpipe.transport.message import Message
from hetpipe.transport.staging import Staging
from hetpipe_core.plan import Span


@dataclass
class Pull:
    values: Tensor
    own_waves: dict[int, int] = field(default_factory=dict)
    """For each chunk that has arrived: how many of this worker's waves it contains."""


class Exchange:
    """Servers send each clock unasked, so a pull is usually here before it is needed. It lies in host memory."""

    def __init__(self, mesh: Mesh, name: str, span: Span, like: Tensor, arrived: Callable[[Message], None]) -> None:
        self._name, self._arrived = name, arrived
        self._links = mesh.channel("exchange")
        self._chunks = [chunk for chunk in mesh.chunks if name in chunk.pushes_to]
        self._slices = {chunk.index: slice(chunk.start - span[0], chunk.stop - span[0]) for chunk in self._chunks}
        self._size, self._dtype = len(like), like.dtype
        self._staging = Staging(like.device)
        self._lock = threading.Lock()
        self._pulls: dict[int, Pull] = {}
        self.clock = 0
        """The newest clock that has arrived whole."""
        mesh.receive("exchange", self._note, self._destination)

    @property
    def active(self) -> bool:
        """False for a lone worker, and for a stage with nothing to train."""
        return bool(self._chunks)

    def seed(self, weights: Tensor) -> None:
        values = weights.to("cpu", copy=True)
        for chunk in self._chunks:
            message = Message("seed", {"chunk": chunk.index}, [values[self._slices[chunk.index]]])
            self._links[chunk.pushes_to[self._name]].send(message, "push")

    def push(self, wave: int, values: Tensor, count: float) -> Tensor:
        """Returns the values in host memory. They must not change until a pull contains them."""
        (values,), ready = self._staging.to_host([values])
        for chunk in self._chunks:
            tensors = [values[self._slices[chunk.index]]] if count else []
            message = Message("push", {"chunk": chunk.index, "wave": wave, "count": count}, tensors)
            self._links[chunk.pushes_to[self._name]].send(message, "push", ready)
        return values

    def take(self, clock: int, pushed: dict[int, Tensor]) -> Tensor:
        """The values at this clock, plus those of the `pushed` waves that they lack. Drops the rest from `pushed`."""
        with self._lock:
            pull = self._pulls[clock]
            self._pulls = {later: waiting for later, waiting in self._pulls.items() if later > clock}
        for wave, values in list(pushed.items()):
            lacking = [self._slices[chunk] for chunk, waves in pull.own_waves.items() if waves <= wave]
            for part in lacking:
                pull.values[part] += values[part]
            if not lacking:
                del pushed[wave]
        return pull.values

    def _destination(self, message: Message) -> Tensor:
        with self._lock:
            if message["clock"] not in self._pulls:
                values = torch.empty(self._size, dtype=self._dtype, pin_memory=self._staging.pinned)
                self._pulls[message["clock"]] = Pull(values)
            return self._pulls[message["clock"]].values[self._slices[message["chunk"]]]

    def _note(self, message: Message) -> None:
        if not message.tensors:  # the mean gradient of a wave whose count was 0
            self._destination(message).zero_()
        with self._lock:
            pull = self._pulls[message["clock"]]
            pull.own_waves[message["chunk"]] = message.fields.get("ownWaves", message["clock"])
            if len(pull.own_waves) < len(self._chunks):
                return
            self.clock = message["clock"]
        self._arrived(Message("pulled"))
