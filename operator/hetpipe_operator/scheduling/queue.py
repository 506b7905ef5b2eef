"""Who gets free GPUs next: by priority, then age. A job is offered only what no job ahead of it is waiting for.

Running jobs that could grow stand behind all that wait.
"""

import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
from itertools import takewhile
from operator import attrgetter
from typing import NamedTuple

from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling.sharing import Demand, Lender, Settlement
from hetpipe_operator.scheduling.tickets import FreeCards, Offer, Rank, Ticket, first_devices
from hetpipe_operator.scheduling.usage import Cluster, Pool

TURN_SECONDS = 5.0
EXACT_PLACES = 10
_HOLDERS_NAMED = 3
_RANK = attrgetter("rank")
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
    """One pass along the queue. It can go on for as long as nothing changes among the jobs that it has passed."""

    def __init__(self, cluster: Cluster, lenders: Mapping[Key, Lender]) -> None:
        self.free = cluster.free_devices()
        self.standings: dict[Key, Standing] = {}
        self.settlement = Settlement(lenders, self.free)
        self._cluster, self._cards = cluster, FreeCards(self.free)
        self._counts: Counter[int] = Counter()
        """Of the jobs that have gone by, by the devices that they can use."""
        self._pools: dict[int, frozenset[Pool]] = {}
        self._holders: dict[tuple[str, int], str | None] = {}

    def pass_by(self, ticket: Ticket) -> None:
        self.standings[ticket.key] = self._standing(ticket, self._cards.offer_to(ticket))
        self._counts[self._kind(ticket)] += 1

    def _standing(self, ticket: Ticket, offer: Offer) -> Standing:
        own = self._pools[self._kind(ticket)]
        if ticket.trains_on:
            return Standing(self._with_loans(ticket, offer, own), "", None)
        coming = self.settlement.add(ticket, offer)
        place = 1 + sum(count for kind, count in self._counts.items() if not own.isdisjoint(self._pools[kind]))
        if place > EXACT_PLACES:
            return Standing(offer, next(f"{step}+" for step in _ROUNDED_PLACES if place > step), None, coming)
        asker = (ticket.key[0], self._kind(ticket))
        if asker not in self._holders:
            self._holders[asker] = _describe(self._cluster.holders(ticket.key[0], own))
        return Standing(offer, str(place), self._holders[asker], coming)

    def _with_loans(self, ticket: Ticket, offer: Offer, own: frozenset[Pool]) -> Offer:
        if ticket.loan is None:
            return offer
        stranded = self.settlement.stranded.get(ticket.loan.borrower, {})
        idle = {pool: there for pool, there in stranded.items() if pool in own}
        loans = Counter(first_devices(idle, ticket.loan.devices)) + Counter(offer)
        return dict(loans & self.free)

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
        self._ordered: list[Ticket] = []
        self._walk: _Walk | None = None
        self._compared: tuple[_Walk, int] | None = None
        """The walk that `to_wake` last looked at, and how far it had come."""
        self._turn: tuple[Key, float] | None = None
        self._lenders: dict[Key, Lender] = {}
        self._demanded: dict[Key, Demand] = {}

    def expect(self, ranks: Mapping[Key, Rank]) -> None:
        """These jobs may have been waiting when the last operator ended."""
        with self._cluster.lock:
            self._expected = dict(sorted({**self._expected, **ranks}.items(), key=lambda item: item[1]))
            self._walk = None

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
                self._remove(ticket.key)
                self._tickets[ticket.key] = ticket
                place = bisect_left(self._ordered, ticket.rank, key=_RANK)
                self._ordered.insert(place, ticket)
                self._changed_at(place)

    def leave(self, key: Key) -> None:
        with self._cluster.lock:
            self._told.pop(key, None)
            self._deferred.discard(key)
            self._remove(key)

    def lend(self, key: Key, lender: Lender | None) -> None:
        """Says what a running job could give back."""
        with self._cluster.lock:
            if self._lenders.pop(key, None) != lender:
                self._walk = None
            if lender is not None:
                self._lenders[key] = lender

    def demand(self, key: Key) -> Demand | None:
        """What a running job is to give back now. It is woken when this changes."""
        with self._cluster.lock:
            return self._walked().settlement.demands.get(key)

    def kept_from(self, key: Key) -> Counter[Pool]:
        """The free cards that the jobs ahead of this one keep."""
        with self._cluster.lock:
            free = self._cluster.free_devices()
            cards = FreeCards(free)
            for ticket in takewhile(lambda ticket: ticket.key != key, self._ordered):
                cards.offer_to(ticket)
            return free - cards.left

    def pools(self, key: Key) -> tuple[Pool, ...]:
        with self._cluster.lock:
            return self._tickets[key].pools

    def standing(self, key: Key) -> Standing | None:
        """For a job that has entered. None while jobs ahead of it are expected. It is woken when this changes."""
        with self._cluster.lock:
            standing = self._walked().standings.get(key)
            if standing is None:
                self._deferred.add(key)
            else:
                self._told[key] = standing
            return standing

    def to_wake(self) -> list[Key]:
        """The jobs whose standing, or what they are to give back, is no longer what they last saw."""
        with self._cluster.lock:
            if self._turn and time.monotonic() < self._turn[1]:
                return []
            walk = self._walked()
            if self._compared == (walk, len(walk.standings)) and not self._deferred:
                return []
            demands = walk.settlement.demands
            woken = [key for key, demand in demands.items() if demand != self._demanded.get(key)]
            for key, standing in walk.standings.items():
                if key in self._deferred or standing != self._told.get(key, standing):
                    woken.append(key)
                    self._told[key] = standing
            self._deferred -= set(woken)
            self._demanded, self._compared = dict(demands), (walk, len(walk.standings))
            return woken

    def _walked(self) -> _Walk:
        """As far as the first job that is still expected. Beginning anew for each job would take quadratic time."""
        if self._walk is None or self._walk.free is not self._cluster.free_devices():
            self._walk = _Walk(self._cluster, self._lenders)
        first_expected = next(iter(self._expected.values()), None)
        end = None if first_expected is None else bisect_left(self._ordered, first_expected, key=_RANK)
        for ticket in self._ordered[len(self._walk.standings) : end]:
            self._walk.pass_by(ticket)
        return self._walk

    def _remove(self, key: Key) -> None:
        if ticket := self._tickets.pop(key, None):
            place = bisect_left(self._ordered, ticket.rank, key=_RANK)
            del self._ordered[place]
            self._changed_at(place)

    def _changed_at(self, place: int) -> None:
        if self._walk and place < len(self._walk.standings):
            self._walk = None
