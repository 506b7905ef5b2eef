"""Finds the other processes of an attempt, and opens links to them."""

import ipaddress
import json
import socket
import threading
import time
from collections.abc import Callable, Iterable
from datetime import timedelta
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import torch
import torch.distributed

from hetpipe.failures import Failure
from hetpipe.metrics import ProcessMetrics
from hetpipe.transport import nccl
from hetpipe.transport.link import RECEIVER, SENDER, Destination, Handler, Lane, Link
from hetpipe.transport.turns import Turns
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, StageId, process_names, saving_stages
from hetpipe_core.wsp.routes import Chunk, chunks

Channel = Literal["control", "checkpoint", "pipeline", "tie", "exchange"]
"""Each has links of its own, so that a large transfer of one kind does not hold up another kind."""
Wire = tuple[Channel, str, str]
Spawn = Callable[[Callable[[], object]], None]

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


class Mesh:
    """Server 0 hosts a store. Everything in it lies under the attempt's token, so nobody else can join."""

    def __init__(
        self, attempt: Attempt, name: str, metrics: ProcessMetrics, spawn: Spawn, listener: socket.socket | None
    ) -> None:
        self._attempt, self._name, self._metrics, self._spawn = attempt, name, metrics, spawn
        self.chunks: list[Chunk] = chunks(attempt.plan)
        self.links: dict[tuple[Channel, str], Link] = {}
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
        self._own_address, self._store_address = self._reach_coordinator()

    def open_store(self) -> Any:
        """A connection of its own: one that waits for a key blocks everything else on it."""
        try:
            client = dist.TCPStore(self._store_address, self._attempt.store_port, timeout=_JOIN)
        except RuntimeError as error:
            raise Failure("PeerLost", f"cannot reach {COORDINATOR}: {error}", COORDINATOR) from None
        return dist.PrefixStore(self._attempt.token, client)

    def connect(self, device: torch.device) -> None:
        """Open the links that follow from the plan."""
        self._device, self._store = device, self.open_store()
        if self._store.add(f"joined/{self._name}", 1) > 1:
            raise Failure("Crashed", f"{self._name} was started twice in one attempt")
        self._options = dist.ProcessGroupGloo._Options()
        self._options._devices = [dist.ProcessGroupGloo.create_device(hostname=self._own_address)]
        self._options._threads, self._options._timeout = 1, _JOIN
        self.open(self._wiring())

    def open(self, wires: Iterable[Wire]) -> None:
        """Open those links that end here. All processes go through them in one order, so none waits in a circle."""
        for channel, *pair in sorted(wires):
            if self._name not in pair:
                continue
            peer = pair[1 - pair.index(self._name)]
            store = dist.PrefixStore(f"{channel}/{pair}", self._store)
            try:
                lanes = self._open_lanes(store, channel, pair)
            except RuntimeError as error:
                raise Failure("PeerLost", f"cannot connect to {peer}: {error}", peer) from None
            link = Link(peer, lanes[self._name], lanes[peer], self._device, self._metrics.sent)
            self.links[channel, peer] = link
            self._spawn(link.send_forever)

    def channel(self, channel: Channel) -> dict[str, Link]:
        return {peer: link for (kind, peer), link in self.links.items() if kind == channel}

    def receive(self, channel: Channel, handler: Handler, destination: Destination | None = None) -> None:
        """From now on call `handler`, in each link's own thread, with what arrives on this channel."""
        to_device = channel in ("pipeline", "tie")
        for link in self.channel(channel).values():
            self._spawn(partial(link.receive_forever, handler, destination, to_device))

    def _wiring(self) -> set[Wire]:
        plan = self._attempt.plan
        wires: set[Wire] = {("control", COORDINATOR, name) for name in process_names(plan)[1:]}
        wires.update(("checkpoint", COORDINATOR, str(stage)) for stage in saving_stages(plan))
        for w, worker in enumerate(plan.workers):
            names = [str(StageId(w, s)) for s in range(len(worker.stages))]
            wires.update(("pipeline", *pair) for pair in pairwise(names))
        for chunk in self.chunks:
            wires.update(("exchange", min(pair), max(pair)) for pair in chunk.pushes_to.items())
        return wires

    def _open_lanes(self, store: Any, channel: Channel, pair: list[str]) -> dict[str, Lane]:
        """By sender. A pipeline's pair is in the order of its stages."""
        network = self._attempt.spec.network
        direct = channel == "pipeline" and self._device.type == "cuda" and network.backend == "nccl"
        if direct:
            store.set(self._name, json.dumps(nccl.describe_card(self._device)))
            nccl.check_cards({name: json.loads(store.get(name)) for name in pair})
        lanes = {}
        for sender in pair:
            rank = SENDER if sender == self._name else RECEIVER
            gloo = dist.ProcessGroupGloo(dist.PrefixStore(f"gloo/{sender}", store), rank, 2, self._options)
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
