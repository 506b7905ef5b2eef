"""Finds processes that never joined or went silent. Server 0 watches all the others, and they watch server 0."""

import time

from hetpipe.failures import Failure
from hetpipe.transport.mesh import Mesh
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, process_names


class Heartbeat:
    """`beat_forever` blocks when the store does, so `watch_forever` runs in another thread.

    Silence is counted in ticks, not read from a clock: a process that was itself frozen blames nobody on waking.
    """

    def __init__(self, attempt: Attempt, name: str) -> None:
        self._attempt, self._name = attempt, name
        self._tick = min(1.0, attempt.spec.network.timeout_seconds / 8)
        watched = process_names(attempt.plan)[1:] if name == COORDINATOR else [COORDINATOR]
        self._beats = dict.fromkeys(watched, 0)

    def beat_forever(self, mesh: Mesh) -> None:
        store = mesh.open_store()
        try:
            while True:
                store.add(f"beats/{self._name}", 1)
                for peer in self._beats:
                    self._beats[peer] = store.add(f"beats/{peer}", 0)
                time.sleep(self._tick)
        except RuntimeError as error:
            raise Failure("PeerLost", f"lost the connection to {COORDINATOR}: {error}", COORDINATOR) from None

    def watch_forever(self) -> None:
        timeout, join = self._attempt.spec.network.timeout_seconds, self._attempt.join_seconds
        seen, quiet = dict(self._beats), dict.fromkeys(self._beats, 0.0)
        while True:
            time.sleep(self._tick)
            for peer, beats in self._beats.items():
                quiet[peer] = quiet[peer] + self._tick if beats == seen[peer] else 0.0
                seen[peer] = beats
                if beats and quiet[peer] >= timeout:
                    raise Failure("Silent", f"{peer} was silent for {timeout} s (network.timeoutSeconds)", peer)
                if not beats and quiet[peer] >= join:
                    raise Failure("Silent", f"{peer} did not join within {join} s", peer)
