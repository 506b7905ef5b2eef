"""An ordered, two-way stream of messages between two processes."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from queue import SimpleQueue
from typing import Any

import torch
from torch import Tensor

from hetpipe.failures import Failure, is_device_fault, is_out_of_memory
from hetpipe.metrics import Traffic
from hetpipe.protocol import Message
from hetpipe.transport.buffers import Buffers
from hetpipe.transport.staging import Staging
from hetpipe.transport.turns import Turns
from hetpipe.transport.wire import FRAME_BYTES, TensorSpec, decode, encode, frame_size, raw, take_apart

FOREVER = timedelta(days=3650)
"""A wait that times out closes its group, and a long wait on the clock is healthy. Heartbeats find silent peers."""
SENDER, RECEIVER = 0, 1
_DATA, _SIGNAL, _NEVER_SENT = 0, 1, 2

Handler = Callable[[Message], None]
Destination = Callable[[Message], Tensor]
"""Gets a message whose one tensor has not arrived yet, and says where to put that."""


class LinkClosed(Exception):
    """This end has closed the link, so whatever used it should end quietly."""


class Lane:
    """The groups for one direction of a link. One that is made without them gets them later, by `open`.

    Gloo's receiver asks for each tensor. In a group that carried both directions, those requests would queue behind
    the tensors going the other way.
    """

    def __init__(self, gloo: Any = None, nccl: Any = None, turns: Turns | None = None) -> None:
        self.gloo, self.nccl, self.turns = gloo, nccl, turns
        self.closed = False
        self._lock, self._settled = threading.Lock(), threading.Event()
        if gloo is not None:
            self._settled.set()

    def open(self, connected: "Lane") -> None:
        with self._lock:
            if not self.closed:
                self.gloo, self.nccl, self.turns = connected.gloo, connected.nccl, connected.turns
        self._settled.set()

    def await_open(self) -> None:
        self._settled.wait()

    def close(self) -> None:
        """Gloo cannot cancel a wait. But one that times out closes the connection, which ends all the others."""
        with self._lock:
            gloo, self.gloo, self.closed = self.gloo, None, True
        self._settled.set()
        if gloo is not None:
            with suppress(RuntimeError):
                gloo.recv([torch.empty(1)], 1 - gloo.rank(), _NEVER_SENT).wait(timedelta(milliseconds=1))

    def carry(self, parts: list[Tensor], rank: int) -> None:
        """Send or receive these bytes, according to this end's rank."""
        if (gloo := self.gloo) is None:
            raise LinkClosed
        for work in [_start(gloo, part, rank) for part in parts if not part.is_cuda]:
            work.wait(FOREVER)
        if direct := [part for part in parts if part.is_cuda]:
            with self.turn(rank):
                for part in direct:
                    _start(self.nccl, part, rank).wait()  # this only orders the current stream behind the transfer
                torch.cuda.current_stream().record_event().synchronize()

    @contextmanager
    def turn(self, rank: int) -> Iterator[None]:
        assert self.turns is not None
        if (gloo := self.gloo) is None:
            raise LinkClosed
        token = [torch.zeros(1, dtype=torch.uint8)]
        with self.turns.take(
            signal=lambda: gloo.send(token, 1 - rank, _SIGNAL).wait(FOREVER),
            await_signal=lambda: gloo.recv(token, 1 - rank, _SIGNAL).wait(FOREVER),
        ):
            yield


class Link:
    """`send` only queues. Its owner runs `send_forever` and `receive_forever` in threads.

    Those raise `LinkClosed` once it is closed, and what is sent from then on is dropped.
    """

    def __init__(
        self, peer: str, outward: Lane, inward: Lane, device: torch.device, count: Callable[[Traffic, int], None]
    ) -> None:
        self.peer = peer
        self._outward, self._inward, self._device = outward, inward, device
        self._sending, self._receiving = Staging(device), Staging(device)
        self._count, self._buffers = count, Buffers()
        self._outbox: SimpleQueue[tuple[Message | Callable[[], Message], Any, Traffic] | None] = SimpleQueue()
        self._flushed = threading.Condition()

    def send(self, message: Message | Callable[[], Message], traffic: Traffic = "control") -> None:
        """The message's tensors must not change afterwards.

        A function is called in the link's thread, once the card has done all that was queued before this call. So it
        may read tensors' values without making the stage wait for its card.
        """
        if not self._outward.closed:
            self._outbox.put((message, self._sending.mark(), traffic))

    def flush(self) -> None:
        """Wait until all that was queued has gone out. For one thread at a time."""
        with self._flushed:
            if not self._outward.closed:
                self._outbox.put(None)
                self._flushed.wait()
        if self._outward.closed:
            raise LinkClosed

    def close(self) -> None:
        self._outward.close()
        self._inward.close()
        self._outbox.put(None)
        with self._flushed:
            self._flushed.notify_all()

    def send_forever(self) -> None:
        self._take_device()
        self._outward.await_open()
        while not self._outward.closed:
            self._send_next()
        raise LinkClosed

    def receive_forever(self, handler: Handler, destination: Destination | None, to_device: bool) -> None:
        self._take_device()
        self._inward.await_open()
        buffer = torch.empty(FRAME_BYTES, dtype=torch.uint8)
        while True:
            handler(self._receive(buffer, destination, to_device))

    def _take_device(self) -> None:
        """A new thread starts on card 0, and would open a context there."""
        if self._device.type == "cuda":
            torch.cuda.set_device(self._device)

    def _send_next(self) -> None:
        if (queued := self._outbox.get()) is not None:
            self._send(*queued)
            return
        with self._flushed:
            self._flushed.notify_all()

    def _send(self, message: Message | Callable[[], Message], ready: Any, traffic: Traffic) -> None:
        with self._sending.aside(after=ready):
            envelope, tensors = take_apart(message if isinstance(message, Message) else message())
            if self._outward.nccl is None:
                tensors = self._sending.to_host(tensors)
            frame, following = encode(envelope, tensors)
            parts = [part for part in (frame[:FRAME_BYTES], frame[FRAME_BYTES:], *map(raw, following)) if len(part)]
            with self._losing_peer():
                self._outward.carry(parts, SENDER)
        self._count(traffic, sum(map(len, parts)))

    def _receive(self, buffer: Tensor, destination: Destination | None, to_device: bool) -> Message:
        self._fill([buffer])
        began, frame = time.monotonic(), buffer
        if (size := frame_size(buffer)) > FRAME_BYTES:
            frame = torch.cat([buffer, buffer.new_empty(size - FRAME_BYTES)])
            self._fill([frame[FRAME_BYTES:]])
        envelope, specs, small = decode(frame)
        with self._receiving.aside():
            if destination is not None and len(specs) == 1:
                tensors = [destination(envelope.open([torch.empty(0)]))]
            else:
                tensors = [self._allocate(spec, to_device) for spec in specs]
            following = []
            for spec, tensor in zip(specs, tensors, strict=True):
                if spec.position is None:
                    following.append(raw(tensor))
                elif spec.size:
                    raw(tensor).copy_(small[spec.position : spec.position + spec.size])
            self._fill(following)
            if to_device:
                tensors = [self._receiving.to_device(tensor) for tensor in tensors]
        message = envelope.open(tensors)
        message.sender, message.transfer_seconds = self.peer, time.monotonic() - began
        return message

    def _allocate(self, spec: TensorSpec, to_device: bool) -> Tensor:
        """torch reuses device and pinned memory by itself. It never unpins any, so a checkpoint must not be pinned."""
        if spec.direct:
            return spec.allocate(device=self._device)
        if not to_device:
            return spec.allocate()
        return spec.allocate(pin_memory=True) if self._device.type == "cuda" else self._buffers.lend(spec)

    def _fill(self, parts: list[Tensor]) -> None:
        with self._losing_peer():
            self._inward.carry(parts, RECEIVER)

    @contextmanager
    def _losing_peer(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            if is_out_of_memory(error) or is_device_fault(error):
                raise
            if self._outward.closed:
                raise LinkClosed from None
            raise Failure("PeerLost", f"lost the connection to {self.peer}", self.peer) from None


def _start(group: Any, part: Tensor, rank: int) -> Any:
    return group.send([part], RECEIVER, _DATA) if rank == SENDER else group.recv([part], SENDER, _DATA)
