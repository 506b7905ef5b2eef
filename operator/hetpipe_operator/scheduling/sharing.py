"""Which running jobs give cards back, and to which waiting job.

It follows from the present state alone: the cards that are free, those that jobs have, and those that they are letting
go of. So asking twice never takes twice.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hetpipe_core.elastic import Share, shares_to_give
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


@dataclass
class Settlement:
    """What the waiting jobs get from the running ones."""

    demands: dict[Key, Demand] = field(default_factory=dict)
    """By lender."""
    coming: dict[Key, int] = field(default_factory=dict)
    """By waiting job, how many more cards it will soon be offered."""
    stranded: dict[Key, Offer] = field(default_factory=dict)
    """By waiting job, the free cards that it keeps though they are too few and no more are coming."""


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


def settle(queue: Iterable[tuple[Ticket, Offer]], lenders: Mapping[Key, Lender], free: Counter[Pool]) -> Settlement:
    """Only the first job that waits for a pool may ask for it, since it would keep the cards from any later one."""
    settlement, releasing = Settlement(), Counter[Pool]()
    unasked = {pool for lender in lenders.values() for pool in (*lender.cards, *lender.releasing)}
    for lender in lenders.values():
        releasing.update(lender.releasing)
    passed: set[int] = set()
    for ticket, offer in queue:
        if ticket.trains_on:
            break
        if ticket.enough == 0 or id(ticket.pools) in passed:
            continue
        passed.add(id(ticket.pools))
        pools = frozenset(unasked.intersection(ticket.pools))
        unasked -= pools
        if ticket.ask:
            # A pool is overbooked while a joiner waits for a leaver's card.
            soon = sum(max(0, releasing[pool] + min(0, free[pool])) for pool in pools)
            _settle_with(settlement, ticket, offer, soon, pools, lenders)
    return settlement


def _settle_with(
    settlement: Settlement,
    ticket: Ticket,
    offer: Offer,
    soon: int,
    pools: frozenset[Pool],
    lenders: Mapping[Key, Lender],
) -> None:
    assert ticket.ask is not None
    least, most, has = ticket.ask
    offered = sum(offer.values())
    if most is not None and has + offered >= most:
        return
    able = {
        key: lender.share(ticket.key, pools)
        for key, lender in lenders.items()
        if key != ticket.key and key not in settlement.demands and not pools.isdisjoint(lender.cards)
    }
    given = shares_to_give(able, Share(ticket.priority, has, least, most), offered + soon)
    for key, count in given.items():
        exact = able[key].priority == ticket.priority and able[key].held - count <= has + offered + soon + count
        settlement.demands[key] = Demand(ticket.key, count, pools, exact)
    if coming := soon + sum(given.values()):
        settlement.coming[ticket.key] = coming
    elif has + offered < least:
        settlement.stranded[ticket.key] = offer
