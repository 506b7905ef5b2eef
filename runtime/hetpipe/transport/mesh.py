"""Finds the other processes of an attempt, and opens links to them."""

import ipaddress
import socket
import time
from collections.abc import Callable
from datetime import timedelta
from itertools import pairwise
from typing import Any, Literal

import torch
import torch.distributed

from hetpipe.failures import Failure
from hetpipe.metrics import ProcessMetrics
from hetpipe.transport.link import Destination, Handler, Lane, Link
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, StageId, process_names
from hetpipe_core.wsp.routes import Chunk, chunks

Channel = Literal["control", "pipeline", "exchange"]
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
        """Open this process's links. All processes go through them in one order, so none waits in a circle."""
        store = self.open_store()
        if store.add(f"joined/{self._name}", 1) > 1:
            raise Failure("Crashed", f"{self._name} was started twice in one attempt")
        options = dist.ProcessGroupGloo._Options()
        options._devices = [dist.ProcessGroupGloo.create_device(hostname=self._own_address)]
        options._threads, options._timeout = 1, _JOIN
        for channel, *pair in self._wiring():
            if self._name not in pair:
                continue
            peer = pair[1 - pair.index(self._name)]
            direct = channel == "pipeline" and device.type == "cuda" and self._attempt.spec.network.backend == "nccl"
            try:
                lanes = {
                    sender: _lane(
                        dist.PrefixStore(f"{channel}/{pair}/{sender}", store), sender == peer, options, direct
                    )
                    for sender in pair
                }
            except RuntimeError as error:
                raise Failure("PeerLost", f"cannot connect to {peer}: {error}", peer) from None
            link = self.links[channel, peer] = Link(peer, lanes[self._name], lanes[peer], device, self._metrics.sent)
            self._spawn(link.send_forever)

    def channel(self, channel: Channel) -> dict[str, Link]:
        return {peer: link for (kind, peer), link in self.links.items() if kind == channel}

    def receive(self, channel: Channel, handler: Handler, destination: Destination | None = None) -> None:
        """From now on call `handler`, in each link's own thread, with what arrives on this channel."""
        for link in self.channel(channel).values():
            self._spawn(lambda link=link: link.receive_forever(handler, destination, channel == "pipeline"))  # type: ignore[misc]

    def _wiring(self) -> list[tuple[Channel, str, str]]:
        plan = self._attempt.plan
        wires: set[tuple[Channel, str, str]] = {("control", COORDINATOR, name) for name in process_names(plan)[1:]}
        for w, worker in enumerate(plan.workers):
            names = [str(StageId(w, s)) for s in range(len(worker.stages))]
            wires.update(("pipeline", *pair) for pair in pairwise(names))
        for chunk in self.chunks:
            wires.update(("exchange", min(pair), max(pair)) for pair in chunk.pushes_to.items())
        return sorted(wires)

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


def _lane(store: Any, receiving: bool, options: Any, direct: bool) -> Lane:
    rank = int(receiving)
    gloo = dist.ProcessGroupGloo(dist.PrefixStore("gloo", store), rank, 2, options)
    if not direct:
        return Lane(gloo)
    nccl_options = dist.ProcessGroupNCCL.Options()
    nccl_options._timeout = _JOIN
    nccl = dist.ProcessGroupNCCL(dist.PrefixStore("nccl", store), rank, 2, nccl_options)
    greeting = [torch.zeros(1, device="cuda")]  # NCCL connects on first use; here that happens in the agreed order
    (nccl.recv(greeting, 0, 0) if receiving else nccl.send(greeting, 1, 0)).wait()
    torch.cuda.synchronize()
    return Lane(gloo, nccl)
