"""Finds the other processes of an attempt, and opens links to them."""

import ipaddress
import json
import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any, Literal

import torch
import torch.distributed

from hetpipe.failures import Failure
from hetpipe.metrics import ProcessMetrics
from hetpipe.transport import nccl
from hetpipe.transport.link import RECEIVER, SENDER, Destination, Handler, Lane, Link, LinkClosed
from hetpipe.transport.turns import Turns
from hetpipe_core.formats.attempt import COORDINATOR, Attempt

Channel = Literal["control", "checkpoint", "pipeline", "tie", "exchange"]
"""Each has links of its own, so that a large transfer of one kind does not hold up another kind."""
Wire = tuple[Channel, str, str]
Spawn = Callable[[Callable[[], object]], None]
OnLoss = Callable[[Failure], None] | None
"""Called in some thread when a peer is lost. Without one, that ends the process."""

dist: Any = torch.distributed  # its stubs lack the classes that build a group directly on a store

_JOIN = timedelta(days=7)  # heartbeats enforce the real deadline, and know whom to blame


def listen(host: str, port: int) -> socket.socket:
    """Listen on loopback alone if `host` is a loopback address, and otherwise on every interface."""
    try:
        if ipaddress.ip_address(host).is_loopback:
            return socket.create_server((host, port), backlog=1024)
    except ValueError:
        pass
    if socket.has_dualstack_ipv6():
        return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=1024)
    return socket.create_server(("", port), backlog=1024)


def gloo_device(address: str) -> Any:
    """Its polling thread spins while another holds a connection's lock, so it must never take that one's core.

    It inherits Linux's batch policy, under which a waking thread preempts nobody. A sandbox may refuse that policy.
    """

    def create() -> Any:
        with suppress(AttributeError, OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        return dist.ProcessGroupGloo.create_device(hostname=address)

    with ThreadPoolExecutor(1) as apart:
        return apart.submit(create).result()


class Links:
    """Links that are opened and closed together. They can be used at once, and deliver when they are connected."""

    def __init__(self, links: dict[tuple[Channel, str], Link], spawn: Spawn, on_loss: OnLoss) -> None:
        self._links, self._spawn, self._on_loss = links, spawn, on_loss
        self.closed = False

    def channel(self, channel: Channel) -> dict[str, Link]:
        return {peer: link for (kind, peer), link in self._links.items() if kind == channel}

    def receive(self, channel: Channel, handler: Handler, destination: Destination | None = None) -> None:
        """From now on call `handler`, in each link's own thread, with what arrives on this channel."""
        to_device = channel in ("pipeline", "tie")
        for link in self.channel(channel).values():
            self.serve(partial(link.receive_forever, handler, destination, to_device))

    def serve(self, work: Callable[[], None]) -> None:
        """Do something with these links in a thread of its own, which ends quietly if they are closed."""
        self._spawn(partial(self._serve, work))

    def close(self) -> None:
        self.closed = True
        for link in self._links.values():
            link.close()

    def _serve(self, work: Callable[[], None]) -> None:
        try:
            work()
        except LinkClosed:
            pass
        except Failure as failure:
            if failure.reason != "PeerLost" or (self._on_loss is None and not self.closed):
                raise
            if self._on_loss is not None and not self.closed:
                self._on_loss(failure)


class Mesh:
    """Server 0 hosts a store. Everything in it lies under the attempt's token, so nobody else can join."""

    def __init__(
        self, attempt: Attempt, name: str, metrics: ProcessMetrics, spawn: Spawn, listener: socket.socket | None
    ) -> None:
        self._attempt, self._name, self._metrics, self._spawn = attempt, name, metrics, spawn
        self._spare_stores: deque[Any] = deque(maxlen=1)
        self._addresses: list[str] = []
        """The keys that Gloo has left in the store for this generation. They would pile up in server 0."""
        self._nccl_lock = threading.Lock()
        if name == COORDINATOR:
            listener = listener or listen(attempt.coordinator_host, attempt.store_port)
            self._host = dist.TCPStore(
                "localhost" if listener.getsockname()[0] in ("::", "0.0.0.0") else attempt.coordinator_host,
                attempt.store_port,
                is_master=True,
                wait_for_workers=False,
                master_listen_fd=listener.detach(),
            )
        self.own_address, self._store_address = self._reach_coordinator()

    def open_store(self) -> Any:
        """A connection of its own: one that waits for a key blocks everything else on it."""
        try:
            client = dist.TCPStore(self._store_address, self._attempt.store_port, timeout=_JOIN)
        except RuntimeError as error:
            raise Failure("PeerLost", f"cannot reach {COORDINATOR}: {error}", COORDINATOR) from None
        return dist.PrefixStore(self._attempt.token, client)

    def join(self, device: torch.device) -> None:
        """Call it once, before any link is opened."""
        self._device, store = device, self.open_store()
        if store.add(f"joined/{self._name}", 1) > 1:
            raise Failure("Crashed", f"{self._name} was started twice in one attempt")
        self._spare_stores.append(store)
        self._gloo_device = gloo_device(self.own_address)

    def open(self, wires: Iterable[Wire], on_loss: OnLoss, generation: int = 0, patience: float | None = None) -> Links:
        """Open those links that end here. If a peer does not come within `patience` seconds, it is lost.

        All processes go through the wires in one order, so none waits in a circle.
        """
        ends = {wire: (Lane(), Lane()) for wire in sorted(set(wires)) if self._name in wire[1:]}
        by_peer: dict[tuple[Channel, str], Link] = {}
        for wire, lanes in ends.items():
            by_peer[wire[0], self._peer(wire)] = Link(self._peer(wire), *lanes, self._device, self._metrics.sent)
        links = Links(by_peer, self._spawn, on_loss)
        if ends:
            links.serve(partial(self._connect, ends, generation, timedelta(seconds=patience) if patience else _JOIN))
        for link in by_peer.values():
            links.serve(link.send_forever)
        return links

    def _peer(self, wire: Wire) -> str:
        return wire[2] if wire[1] == self._name else wire[1]

    def _connect(self, ends: dict[Wire, tuple[Lane, Lane]], generation: int, patience: timedelta) -> None:
        """No lane opens before all are connected, since an NCCL transfer must not overlap another's greeting."""
        if self._device.type == "cuda":
            torch.cuda.set_device(self._device)
        options = dist.ProcessGroupGloo._Options()
        options._devices, options._threads, options._timeout = [self._gloo_device], 1, patience
        try:
            store = self._spare_stores.pop()
        except IndexError:
            store = self.open_store()
        if generation:
            spent, self._addresses = self._addresses, []
            for key in spent:
                store.delete_key(key)
        connected = {}
        for wire, (outward, _) in ends.items():
            if outward.closed:
                raise LinkClosed
            try:
                connected[wire] = self._open_lanes(store, f"{generation}/{wire}", wire, options)
            except RuntimeError as error:
                peer = self._peer(wire)
                raise Failure("PeerLost", f"cannot connect to {peer}: {error}", peer) from None
        self._spare_stores.append(store)
        for wire, (outward, inward) in ends.items():
            outward.open(connected[wire][self._name])
            inward.open(connected[wire][self._peer(wire)])

    def _open_lanes(self, store: Any, prefix: str, wire: Wire, options: Any) -> dict[str, Lane]:
        """By sender. A pipeline's pair is in the order of its stages."""
        (channel, *pair), network = wire, self._attempt.spec.network
        store = dist.PrefixStore(prefix, store)
        direct = channel == "pipeline" and self._device.type == "cuda" and network.backend == "nccl"
        if direct:
            store.set(self._name, json.dumps(nccl.describe_card(self._device)))
            nccl.check_cards({name: json.loads(store.get(name)) for name in pair})
        lanes = {}
        for sender in pair:
            rank = SENDER if sender == self._name else RECEIVER
            gloo = dist.ProcessGroupGloo(dist.PrefixStore(f"gloo/{sender}", store), rank, 2, options)
            if channel == "exchange":
                self._addresses.append(f"{prefix}/gloo/{sender}/0/{rank}")
            lanes[sender] = Lane(gloo)
            if direct:
                group = nccl.open_group(dist.PrefixStore(f"nccl/{sender}", store), rank, network.timeout_seconds)
                lanes[sender] = Lane(gloo, group, Turns(self._nccl_lock, earlier=self._name == pair[0]))
        return lanes

    def _reach_coordinator(self) -> tuple[str, str]:
        """Wait until server 0's name resolves and its port answers. Returns the addresses of both ends."""
        attempt = self._attempt
        deadline = time.monotonic() + attempt.join_seconds
        while True:
            try:
                with socket.create_connection((attempt.coordinator_host, attempt.store_port), timeout=5) as probe:
                    return probe.getsockname()[0], probe.getpeername()[0]
            except OSError as error:
                if time.monotonic() > deadline:
                    where = f"{attempt.coordinator_host}:{attempt.store_port}"
                    message = f"{COORDINATOR} did not answer at {where} within {attempt.join_seconds} s: {error}"
                    raise Failure("Silent", message, COORDINATOR) from None
                time.sleep(0.25)
