"""An ordered, two-way stream of messages between two processes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from queue import Queue
from typing import Any

import torch
from torch import Tensor

from hetpipe.failures import Failure
from hetpipe.metrics import Traffic
from hetpipe.transport.buffers import Buffers
from hetpipe.transport.staging import Staging
from hetpipe.transport.wire import FRAME_BYTES, Message, TensorSpec, decode, encode, frame_size, raw

FOREVER = timedelta(days=3650)
"""A wait that times out closes its group, and a long wait on the clock is healthy. Heartbeats find silent peers."""

Handler = Callable[[Message], None]
Destination = Callable[[Message], Tensor | None]


@dataclass(frozen=True)
class Lane:
    """The groups for one direction, with the sender as rank 0.

    Gloo's receiver asks for each tensor. In a group that carried both directions, those requests would queue behind
    the tensors going the other way.
    """

    gloo: Any
    nccl: Any = None

    def group_for(self, tensor: Tensor) -> Any:
        return self.nccl if tensor.is_cuda else self.gloo


class Link:
    """`send` only queues. Its owner runs `send_forever` and `receive_forever` in threads."""

    def __init__(
        self, peer: str, outward: Lane, inward: Lane, device: torch.device, count: Callable[[Traffic, int], None]
    ) -> None:
        self.peer = peer
        self._outward, self._inward = outward, inward
        self._sending, self._receiving = Staging(device), Staging(device)
        self._count, self._buffers = count, Buffers()
        self._outbox: Queue[tuple[Message, list[Tensor], Any, Traffic]] = Queue()

    def send(self, message: Message, traffic: Traffic = "control", ready: Any = None) -> None:
        """The message's tensors must not change afterwards. `ready` is a CUDA event that they wait for."""
        tensors = [tensor.detach().resolve_conj().resolve_neg().contiguous() for tensor in message.tensors]
        if any(tensor.is_cuda for tensor in tensors):
            if self._outward.nccl is None:
                tensors, ready = self._sending.to_host(tensors)
            else:
                ready = torch.cuda.current_stream().record_event()
        self._outbox.put((Message(message.kind, message.fields), tensors, ready, traffic))

    def flush(self) -> None:
        self._outbox.join()

    def send_forever(self) -> None:
        while True:
            self._send(*self._outbox.get())
            self._outbox.task_done()

    def receive_forever(self, handler: Handler, destination: Destination | None, to_device: bool) -> None:
        """`destination` may name the buffer for a message's one tensor."""
        buffer = torch.empty(FRAME_BYTES, dtype=torch.uint8)
        while True:
            handler(self._receive(buffer, destination, to_device))

    def _send(self, message: Message, tensors: list[Tensor], ready: Any, traffic: Traffic) -> None:
        if ready is not None:
            ready.synchronize()
        frame, following = encode(message, tensors)
        parts = [part for part in (frame[:FRAME_BYTES], frame[FRAME_BYTES:], *map(raw, following)) if len(part)]
        with self._losing_peer(), self._sending.aside():
            for part, work in [(part, self._outward.group_for(part).send([part], 1, 0)) for part in parts]:
                _wait(work, part)
        self._count(traffic, sum(map(len, parts)))

    def _receive(self, buffer: Tensor, destination: Destination | None, to_device: bool) -> Message:
        self._fill([buffer])
        began, frame = time.monotonic(), buffer
        if (size := frame_size(buffer)) > FRAME_BYTES:
            frame = torch.cat([buffer, buffer.new_empty(size - FRAME_BYTES)])
            self._fill([frame[FRAME_BYTES:]])
        message, layouts, small = decode(frame)
        target = destination(message) if destination and len(layouts) == 1 else None
        with self._receiving.aside():
            tensors = [self._allocate(layout, to_device) for layout in layouts] if target is None else [target]
            following = []
            for layout, tensor in zip(layouts, tensors, strict=True):
                if layout.position is None:
                    following.append(raw(tensor))
                elif layout.size:
                    raw(tensor).copy_(small[layout.position : layout.position + layout.size])
            self._fill(following)
        message.tensors = [self._receiving.to_device(tensor) for tensor in tensors] if to_device else tensors
        message.sender, message.seconds = self.peer, time.monotonic() - began
        return message

    def _allocate(self, layout: TensorSpec, to_device: bool) -> Tensor:
        """torch reuses device and pinned memory by itself."""
        if layout.direct:
            return layout.allocate(device=self._receiving.device)
        if to_device and not self._receiving.pinned:
            return self._buffers.lend(layout)
        return layout.allocate(pin_memory=self._receiving.pinned)

    def _fill(self, parts: list[Tensor]) -> None:
        with self._losing_peer():
            for part, work in [(part, self._inward.group_for(part).recv([part], 0, 0)) for part in parts]:
                _wait(work, part)

    @contextmanager
    def _losing_peer(self) -> Iterator[None]:
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise Failure("PeerLost", f"lost the connection to {self.peer}: {error}", self.peer) from None


def _wait(work: Any, part: Tensor) -> None:
    if part.is_cuda:
        work.wait()  # NCCL only orders the current stream behind the transfer
    else:
        work.wait(FOREVER)
