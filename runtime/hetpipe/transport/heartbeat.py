"""Finds processes that never joined or went silent. Server 0 watches all the others, and they watch server 0."""

import socket
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from hetpipe.failures import Failure
from hetpipe.transport.mesh import Mesh, OnLoss, Spawn
from hetpipe_core.formats.attempt import COORDINATOR, Attempt

PROBE_SECONDS = 5
"""After this much silence a peer's host is asked for a connection, and it has as long again to accept or refuse it."""


@dataclass
class _Pulse:
    beats: int = 0
    seen: int = 0
    quiet: float = 0.0
    address: str | None = None
    probed_at: float = 0.0
    """How long it had been quiet when its host was last asked."""
    host_gone: bool = False


class Heartbeat:
    """`beat_forever` blocks when the store does, so `watch_forever` runs in another thread.

    Silence is counted in ticks, not read from a clock: a process that was itself frozen blames nobody on waking.

    A process may be silent for a good while and still be well, as when a library holds the interpreter's lock. Its
    host's kernel answers all the same. So where the others can go on without it, a host that does not is lost at once.
    """

    def __init__(self, attempt: Attempt, name: str, spawn: Spawn) -> None:
        self._attempt, self._name, self._spawn = attempt, name, spawn
        self._tick = min(1.0, attempt.spec.network.timeout_seconds / 8)
        self._pulses = {} if name == COORDINATOR else {COORDINATOR: _Pulse()}
        self.on_loss: OnLoss = None

    def watch(self, peer: str) -> None:
        self._pulses[peer] = _Pulse()

    def forget(self, peers: Iterable[str]) -> None:
        for peer in peers:
            self._pulses.pop(peer, None)

    def beat_forever(self, mesh: Mesh) -> NoReturn:
        store = mesh.open_store()
        try:
            store.set(f"addresses/{self._name}", mesh.own_address)
            while True:
                store.add(f"beats/{self._name}", 1)
                for peer, pulse in list(self._pulses.items()):
                    pulse.beats = store.add(f"beats/{peer}", 0)
                    if pulse.beats and pulse.address is None:
                        pulse.address = store.get(f"addresses/{peer}").decode()
                time.sleep(self._tick)
        except RuntimeError as error:
            raise Failure("PeerLost", f"lost the connection to {COORDINATOR}: {error}", COORDINATOR) from None

    def watch_forever(self) -> NoReturn:
        while True:
            time.sleep(self._tick)
            for peer, pulse in list(self._pulses.items()):
                if (cause := self._examine(pulse)) is None:
                    continue
                failure = Failure("Silent", f"{peer} {cause}", peer)
                if self.on_loss is None:
                    raise failure
                self.forget([peer])
                self.on_loss(failure)

    def _examine(self, pulse: _Pulse) -> str | None:
        timeout, join = self._attempt.spec.network.timeout_seconds, self._attempt.join_seconds
        if pulse.beats != pulse.seen:
            pulse.seen, pulse.quiet, pulse.probed_at, pulse.host_gone = pulse.beats, 0.0, 0.0, False
            return None
        pulse.quiet += self._tick
        if not pulse.beats:
            return f"did not join within {join} s" if pulse.quiet >= join else None
        if pulse.quiet >= timeout:
            return f"was silent for {timeout} s (network.timeoutSeconds)"
        if pulse.host_gone:
            return f"was silent for {pulse.quiet:.0f} s, and its host does not answer"
        if self.on_loss is not None and pulse.address and pulse.quiet >= pulse.probed_at + PROBE_SECONDS:
            pulse.probed_at = pulse.quiet
            self._spawn(partial(self._probe, pulse, pulse.address))
        return None

    def _probe(self, pulse: _Pulse, address: str) -> None:
        beats = pulse.beats
        try:
            socket.create_connection((address, self._attempt.store_port), PROBE_SECONDS).close()
        except ConnectionRefusedError:
            pass
        except OSError:
            pulse.host_gone = pulse.beats == beats
