"""Which running jobs give cards back, and to which waiting job.

It follows from the present state alone: the cards that are free, those that jobs have, and those that they are letting
go of. So asking twice never takes twice.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from hetpipe_core.elastic import Share, shares_to_give
from hetpipe_operator import labels
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling.tickets import Ask, Offer, Ticket
from hetpipe_operator.scheduling.usage import Pool, devices_in

_SETBACKS_THAT_END_ASKING = 3


class Lender(NamedTuple):
    """A job with an elastic attempt, as waiting jobs see it."""

    priority: int
    cards: Counter[Pool]
    least: int
    releasing: Counter[Pool]
    """The cards that it has given up, whose pods are not gone yet."""
    withheld: tuple[Key, int] | None = None
    """A higher `least` that holds toward one waiting job."""

    @classmethod
    def of(cls, job: JobView, withheld: tuple[Key, int] | None) -> "Lender | None":
        """A job under Kueue is none, since its quota would stay taken."""
        attempt = job.status.attempt
        if attempt is None or attempt.roster is None or attempt.workload_uid or job.finished:
            return None
        held, priority = devices_in(attempt.holdings), attempt.roster.priority
        if job.under_way:
            releasing = devices_in(leaver.holding for leaver in attempt.roster.leaving)
            return cls(priority, held - releasing, job.spec.devices.min, releasing, withheld)
        if job.state == "Stopping" and job.status.next_cards:
            return cls(priority, Counter(), 0, held - devices_in(job.status.next_cards))
        return None

    def share(self, asker: Key, pools: frozenset[Pool]) -> Share:
        held = self.cards.total()
        of_no_use = sum(count for pool, count in self.cards.items() if pool not in pools)
        withheld = self.withheld[1] if self.withheld and self.withheld[0] == asker else 0
        return Share(self.priority, held, max(self.least, of_no_use, withheld), None)


class Demand(NamedTuple):
    """What one lender is to give back."""

    asker: Key
    devices: int
    pools: frozenset[Pool]
    """Where the waiting job can use them."""
    exact: bool
    """Giving more would take the lender below its even share."""


def borrower_id(key: Key) -> str:
    """Stands for a job in the status of another, whose readers may not be allowed to see it."""
    return labels.short_hash("/".join(key), 16)


def ask_of(job: JobView, most_devices: int | None, notes: Notes) -> Ask | None:
    """A job whose pods keep failing to start asks for nothing, or others would shrink and grow with each try."""
    if job.status.setbacks >= _SETBACKS_THAT_END_ASKING:
        return None
    pins = job.spec.plan
    pinned = pins.workers * pins.stages_per_worker if pins.workers and pins.stages_per_worker else None
    least = max(job.spec.devices.min, pinned or 0, notes.too_few + 1)
    most = None if notes.starved else min(filter(None, (most_devices, job.spec.devices.max, pinned)), default=None)
    has = devices_in(job.attempt.holdings).total() if job.status.attempt else 0
    return Ask(least, most and max(most, least), has)


class Settlement:
    """What the waiting jobs get from the running ones. It is told of each waiting job, from the head of the queue."""

    def __init__(self, lenders: Mapping[Key, Lender], free: Counter[Pool]) -> None:
        self.demands: dict[Key, Demand] = {}
        """By lender."""
        self.stranded: dict[str, Offer] = {}
        """By `borrower_id`, the free cards that a waiting job keeps though they are too few and no more are coming."""
        self._lenders, self._free = lenders, free
        self._releasing = sum((lender.releasing for lender in lenders.values()), Counter[Pool]())
        self._unasked = {pool for lender in lenders.values() for pool in lender.cards} | self._releasing.keys()
        self._passed: set[int] = set()

    def add(self, ticket: Ticket, offer: Offer) -> int:
        """Returns how many more cards the job will soon be offered.

        Only the first job that waits for a pool may ask for it, since it would keep the cards from any later one.
        """
        if ticket.enough == 0 or id(ticket.pools) in self._passed:
            return 0
        self._passed.add(id(ticket.pools))
        pools = frozenset(self._unasked.intersection(ticket.pools))
        self._unasked -= pools
        if (ask := ticket.ask) is None:
            return 0
        has = ask.has + sum(offer.values())
        if ask.most is not None and has >= ask.most:
            return 0
        # A pool is overbooked while a joiner waits for a leaver's card.
        soon = sum(max(0, self._releasing[pool] + min(0, self._free[pool])) for pool in pools)
        coming = soon + self._demand(ticket.key, Share(ticket.priority, has + soon, ask.least, ask.most), pools)
        if not coming and has < ask.least:
            self.stranded[borrower_id(ticket.key)] = offer
        return coming

    def _demand(self, asker: Key, waiting: Share, pools: frozenset[Pool]) -> int:
        """Returns how many cards the lenders are to give."""
        able = {
            key: lender.share(asker, pools)
            for key, lender in sorted(self._lenders.items())
            if key != asker and key not in self.demands and not pools.isdisjoint(lender.cards)
        }
        given = shares_to_give(able, waiting)
        reached = waiting.held + sum(given.values())
        for key, count in given.items():
            is_even = able[key].priority == waiting.priority and able[key].held - count <= reached + 1
            self.demands[key] = Demand(asker, count, pools, exact=is_even)
        return sum(given.values())
