"""Who gets free GPUs next: by priority, then age. A job is offered only what no job ahead of it is waiting for."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling.usage import Cluster, Pool

Offer = dict[Pool, int]
TURN_SECONDS = 5.0


@dataclass(frozen=True)
class Ticket:
    key: Key
    priority: int
    created: str
    pools: tuple[Pool, ...]
    """The devices that the job can use, largest first."""
    enough: int | None = None
    """It keeps no more than this many from later jobs. Unset, it keeps all that it can use."""


def deal(tickets: Iterable[Ticket], free: Counter[Pool]) -> Iterator[tuple[Key, Offer]]:
    left = +free
    exhausted: set[int] = set()
    for ticket in sorted(tickets, key=lambda ticket: (-ticket.priority, ticket.created, ticket.key)):
        offer = {} if id(ticket.pools) in exhausted else {pool: left[pool] for pool in ticket.pools if left[pool]}
        yield ticket.key, offer
        if not offer:
            exhausted.add(id(ticket.pools))
        kept = sum(offer.values()) if ticket.enough is None else ticket.enough
        for pool, count in offer.items():
            left[pool] -= min(count, kept)
            kept -= min(count, kept)


@lru_cache(maxsize=256)
def shared(pools: tuple[Pool, ...]) -> tuple[Pool, ...]:
    """One copy for all the jobs that can use the same devices."""
    return pools


class AdmissionQueue:
    """The waiting jobs. It lives in memory, so after a start it offers nothing until each has taken its place."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._tickets: dict[Key, Ticket] = {}
        self._told: dict[Key, Offer] = {}
        self._expected: set[Key] = set()
        self._deferred: set[Key] = set()
        self._dealt: Counter[Pool] | None = None
        self._turn: tuple[Key, float] | None = None

    def expect(self, keys: Iterable[Key]) -> None:
        with self._cluster.lock:
            self._expected.update(keys)

    def take_turn(self, key: Key) -> bool:
        """Jobs planned at the same time would pick the same cards, so they take turns. A slow one loses its turn."""
        with self._cluster.lock:
            if self._turn and self._turn[0] != key and time.monotonic() < self._turn[1]:
                self._deferred.add(key)
                return False
            self._turn = (key, time.monotonic() + TURN_SECONDS)
            return True

    def visited(self, key: Key) -> None:
        """Call after each reconcile, whether or not it failed."""
        with self._cluster.lock:
            self._expected.discard(key)
            if self._turn and self._turn[0] == key:
                self._turn = None

    def enter(self, ticket: Ticket) -> None:
        with self._cluster.lock:
            if self._tickets.get(ticket.key) != ticket:
                self._tickets[ticket.key], self._dealt = ticket, None

    def leave(self, key: Key) -> None:
        with self._cluster.lock:
            self._told.pop(key, None)
            if self._tickets.pop(key, None):
                self._dealt = None

    def pools(self, key: Key) -> tuple[Pool, ...]:
        with self._cluster.lock:
            return self._tickets[key].pools

    def offer(self, key: Key) -> Offer | None:
        """None while the line is still forming. The job is woken when its offer changes."""
        with self._cluster.lock:
            if self._expected - {key}:
                self._deferred.add(key)
                return None
            offers = deal(self._tickets.values(), self._cluster.free_devices())
            self._told[key] = next((offer for holder, offer in offers if holder == key), {})
            self._dealt = None
            return self._told[key]

    def to_wake(self) -> list[Key]:
        """The jobs whose offer is no longer what they last saw."""
        with self._cluster.lock:
            free = self._cluster.free_devices()
            planning = self._turn and time.monotonic() < self._turn[1]
            if self._expected or planning or (free is self._dealt and not self._deferred):
                return []
            offers = dict(deal(self._tickets.values(), free))
            woken = [
                key for key, offer in offers.items() if key in self._deferred or offer != self._told.get(key, offer)
            ]
            self._told |= {key: offers[key] for key in woken}
            self._dealt, self._deferred = free, set()
            return woken
