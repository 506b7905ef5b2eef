"""Who gets free GPUs next: by priority, then age. A job is offered only what no job ahead of it is waiting for."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling.usage import Cluster, Pool

Offer = dict[Pool, int]
Rank = tuple[float, str, Key]
"""Orders jobs: the priority with its sign turned, the time of creation, and the name."""

TURN_SECONDS = 5.0
EXACT_PLACES = 10
_HOLDERS_NAMED = 3
_ROUNDED_PLACES = (5000, 2000, 1000, 500, 200, 100, 50, 20, EXACT_PLACES)
"""Were every place exact, each start would rewrite the status of every job behind it."""


@dataclass(frozen=True)
class Ticket:
    """A waiting job's entry in the queue."""

    key: Key
    priority: int
    created: str
    pools: tuple[Pool, ...]
    """The devices that the job can use, largest first."""
    enough: int | None = None
    """It keeps no more than this many from later jobs. Unset, it keeps all that it can use."""

    @property
    def rank(self) -> Rank:
        return -self.priority, self.created, self.key


class Standing(NamedTuple):
    """Where a waiting job stands."""

    offer: Offer
    place: str
    """Among the jobs that wait for any of the same cards, such as `3` or `20+`."""
    held_by: str | None
    """Who holds those cards. Only the jobs with an exact place are told."""


def divide(tickets: Iterable[Ticket], free: Counter[Pool]) -> Iterator[tuple[Ticket, Offer]]:
    """Goes through the queue from its head, and gives each job what the earlier ones leave."""
    left = +free
    exhausted: set[int] = set()
    for ticket in sorted(tickets, key=lambda ticket: ticket.rank):
        if id(ticket.pools) in exhausted:
            yield ticket, {}
            continue
        offer = {pool: left[pool] for pool in ticket.pools if left[pool]}
        yield ticket, offer
        if not offer:
            exhausted.add(id(ticket.pools))
        kept = sum(offer.values()) if ticket.enough is None else ticket.enough
        for pool, count in offer.items():
            left[pool] -= min(count, kept)
            kept -= min(count, kept)


@lru_cache(maxsize=256)
def shared(pools: tuple[Pool, ...]) -> tuple[Pool, ...]:
    """One copy for all the jobs that can use the same devices, so that its identity can stand for it."""
    return pools


class _Walk:
    """One pass along the queue. It counts the jobs that have gone by, by the devices that they can use."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._counts: Counter[int] = Counter()
        self._pools: dict[int, frozenset[Pool]] = {}
        self._holders: dict[tuple[str, int], str | None] = {}

    def pass_by(self, ticket: Ticket) -> None:
        self._counts[self._kind(ticket)] += 1

    def standing(self, ticket: Ticket, offer: Offer) -> Standing:
        own = self._pools[self._kind(ticket)]
        place = 1 + sum(count for kind, count in self._counts.items() if not own.isdisjoint(self._pools[kind]))
        if place > EXACT_PLACES:
            return Standing(offer, next(f"{step}+" for step in _ROUNDED_PLACES if place > step), None)
        asker = (ticket.key[0], self._kind(ticket))
        if asker not in self._holders:
            self._holders[asker] = _describe(self._cluster.holders(ticket.key[0], own))
        return Standing(offer, str(place), self._holders[asker])

    def _kind(self, ticket: Ticket) -> int:
        if id(ticket.pools) not in self._pools:
            self._pools[id(ticket.pools)] = frozenset(ticket.pools)
        return id(ticket.pools)


def _describe(holders: Counter[str | None]) -> str | None:
    """Whoever may see a job may see the other jobs of its namespace, but perhaps nothing else."""
    named = sorted((name for name in holders if name), key=lambda name: (-holders[name], name))[:_HOLDERS_NAMED]
    parts = [f"{name} ({holders[name]})" for name in named]
    if others := holders.total() - sum(holders[name] for name in named):
        parts.append(f"others ({others})")
    return ", ".join(parts) or None


class AdmissionQueue:
    """The waiting jobs. It lives in memory, so after a start a job gets nothing until those ahead of it are back."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._tickets: dict[Key, Ticket] = {}
        self._told: dict[Key, Standing] = {}
        self._expected: dict[Key, Rank] = {}
        self._deferred: set[Key] = set()
        self._divided: Counter[Pool] | None = None
        self._turn: tuple[Key, float] | None = None

    def expect(self, ranks: Mapping[Key, Rank]) -> None:
        """These jobs may have been waiting when the last operator ended."""
        with self._cluster.lock:
            self._expected.update(ranks)

    def take_turn(self, key: Key) -> bool:
        """Jobs planned at the same time would pick the same cards, so they take turns. A slow one loses its turn."""
        with self._cluster.lock:
            if self._turn and self._turn[0] != key and time.monotonic() < self._turn[1]:
                self._deferred.add(key)
                return False
            self._turn = (key, time.monotonic() + TURN_SECONDS)
            return True

    def reconciled(self, key: Key) -> None:
        """Call after each reconcile, whether or not it failed."""
        with self._cluster.lock:
            self._expected.pop(key, None)
            if self._turn and self._turn[0] == key:
                self._turn = None

    def enter(self, ticket: Ticket) -> None:
        with self._cluster.lock:
            self._expected.pop(ticket.key, None)
            if self._tickets.get(ticket.key) != ticket:
                self._tickets[ticket.key], self._divided = ticket, None

    def leave(self, key: Key) -> None:
        with self._cluster.lock:
            self._told.pop(key, None)
            self._deferred.discard(key)
            if self._tickets.pop(key, None):
                self._divided = None

    def pools(self, key: Key) -> tuple[Pool, ...]:
        with self._cluster.lock:
            return self._tickets[key].pools

    def standing(self, key: Key) -> Standing | None:
        """For a job that has entered. None while jobs ahead of it are expected. It is woken when this changes."""
        with self._cluster.lock:
            if not self._is_settled(self._tickets[key], min(self._expected.values(), default=None)):
                self._deferred.add(key)
                return None
            walk = _Walk(self._cluster)
            for ticket, offer in divide(self._tickets.values(), self._cluster.free_devices()):
                if ticket.key == key:
                    self._told[key] = walk.standing(ticket, offer)
                    break
                walk.pass_by(ticket)
            self._divided = None
            return self._told[key]

    def to_wake(self) -> list[Key]:
        """The jobs whose standing is no longer what they last saw."""
        with self._cluster.lock:
            free = self._cluster.free_devices()
            planning = self._turn and time.monotonic() < self._turn[1]
            if planning or (free is self._divided and not self._deferred):
                return []
            first_expected = min(self._expected.values(), default=None)
            walk, woken = _Walk(self._cluster), []
            for ticket, offer in divide(self._tickets.values(), free):
                if not self._is_settled(ticket, first_expected):
                    break
                standing = walk.standing(ticket, offer)
                walk.pass_by(ticket)
                if ticket.key in self._deferred or standing != self._told.get(ticket.key, standing):
                    woken.append(ticket.key)
                    self._told[ticket.key] = standing
            self._deferred -= set(woken)
            self._divided = None if self._expected else free
            return woken

    @staticmethod
    def _is_settled(ticket: Ticket, first_expected: Rank | None) -> bool:
        return first_expected is None or ticket.rank < first_expected
