"""Who gets free GPUs next: by priority, then age. A job is offered only what no job ahead of it is waiting for.

Running jobs that could grow stand behind all that wait.
"""

import time
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling.sharing import Demand, Lender, Settlement, settle
from hetpipe_operator.scheduling.tickets import Offer, Rank, Ticket, divide, first_devices
from hetpipe_operator.scheduling.usage import Cluster, Pool

TURN_SECONDS = 5.0
EXACT_PLACES = 10
_HOLDERS_NAMED = 3
_ROUNDED_PLACES = (5000, 2000, 1000, 500, 200, 100, 50, 20, EXACT_PLACES)
"""Were every place exact, each start would rewrite the status of every job behind it."""


class Standing(NamedTuple):
    """Where a waiting job stands."""

    offer: Offer
    place: str
    """Among the jobs that wait for any of the same cards, such as `3` or `20+`."""
    held_by: str | None
    """Who holds those cards. Only the jobs with an exact place are told."""
    coming: int = 0
    """How many more cards running jobs are giving back to it."""


class _Walk:
    """One pass along the queue. It counts the jobs that have gone by, by the devices that they can use."""

    def __init__(self, cluster: Cluster, settlement: Settlement) -> None:
        self._cluster, self._settlement = cluster, settlement
        self._counts: Counter[int] = Counter()
        self._pools: dict[int, frozenset[Pool]] = {}
        self._holders: dict[tuple[str, int], str | None] = {}

    def pass_by(self, ticket: Ticket) -> None:
        self._counts[self._kind(ticket)] += 1

    def standing(self, ticket: Ticket, offer: Offer) -> Standing:
        own, coming = self._pools[self._kind(ticket)], self._settlement.coming.get(ticket.key, 0)
        if ticket.trains_on:
            return Standing(self._with_loans(ticket, offer, own), "", None)
        place = 1 + sum(count for kind, count in self._counts.items() if not own.isdisjoint(self._pools[kind]))
        if place > EXACT_PLACES:
            return Standing(offer, next(f"{step}+" for step in _ROUNDED_PLACES if place > step), None, coming)
        asker = (ticket.key[0], self._kind(ticket))
        if asker not in self._holders:
            self._holders[asker] = _describe(self._cluster.holders(ticket.key[0], own))
        return Standing(offer, str(place), self._holders[asker], coming)

    def _with_loans(self, ticket: Ticket, offer: Offer, own: frozenset[Pool]) -> Offer:
        if ticket.lent is None:
            return offer
        borrower, count = ticket.lent
        idle = {pool: there for pool, there in self._settlement.stranded.get(borrower, {}).items() if pool in own}
        loans = Counter(first_devices(idle, count)) + Counter(offer)
        return dict(loans & self._cluster.free_devices())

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
        self._lenders: dict[Key, Lender] = {}
        self._demanded: dict[Key, Demand] = {}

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

    def lend(self, key: Key, lender: Lender | None) -> None:
        """Says what a running job could give back."""
        with self._cluster.lock:
            if self._lenders.pop(key, None) != lender:
                self._divided = None
            if lender is not None:
                self._lenders[key] = lender

    def demand(self, key: Key) -> Demand | None:
        """What a running job is to give back now. It is woken when this changes."""
        with self._cluster.lock:
            return self._settle().demands.get(key)

    def kept_from(self, key: Key) -> Counter[Pool]:
        """The free cards that the jobs ahead of this one keep."""
        kept = Counter[Pool]()
        with self._cluster.lock:
            for ticket, offer in divide(self._tickets.values(), self._cluster.free_devices()):
                if ticket.key == key:
                    break
                kept.update(ticket.keeps(offer))
        return kept

    def pools(self, key: Key) -> tuple[Pool, ...]:
        with self._cluster.lock:
            return self._tickets[key].pools

    def standing(self, key: Key) -> Standing | None:
        """For a job that has entered. None while jobs ahead of it are expected. It is woken when this changes."""
        with self._cluster.lock:
            if not self._is_settled(self._tickets[key], min(self._expected.values(), default=None)):
                self._deferred.add(key)
                return None
            walk = _Walk(self._cluster, self._settle())
            for ticket, offer in divide(self._tickets.values(), self._cluster.free_devices()):
                if ticket.key == key:
                    self._told[key] = walk.standing(ticket, offer)
                    break
                walk.pass_by(ticket)
            self._divided = None
            return self._told[key]

    def to_wake(self) -> list[Key]:
        """The jobs whose standing, or what they are to give back, is no longer what they last saw."""
        with self._cluster.lock:
            free = self._cluster.free_devices()
            planning = self._turn and time.monotonic() < self._turn[1]
            if planning or (free is self._divided and not self._deferred):
                return []
            first_expected = min(self._expected.values(), default=None)
            settlement = self._settle()
            walk = _Walk(self._cluster, settlement)
            woken = [key for key, demand in settlement.demands.items() if demand != self._demanded.get(key)]
            self._demanded = settlement.demands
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

    def _settle(self) -> Settlement:
        if not self._lenders:
            return Settlement()
        free, first_expected = self._cluster.free_devices(), min(self._expected.values(), default=None)
        settled = (ticket for ticket in self._tickets.values() if self._is_settled(ticket, first_expected))
        return settle(divide(settled, free), self._lenders, free)

    @staticmethod
    def _is_settled(ticket: Ticket, first_expected: Rank | None) -> bool:
        return first_expected is None or ticket.rank < first_expected
