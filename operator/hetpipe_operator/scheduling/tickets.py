"""The entries of the queue, and how free GPUs are divided among them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import NamedTuple

from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling.usage import Pool

Offer = dict[Pool, int]


class Rank(NamedTuple):
    """Orders jobs: those that wait before those that only grow, then by priority, size, age and name."""

    growing: bool
    negated_priority: float
    trains_on: int
    created: str
    key: Key


class Ask(NamedTuple):
    """What a waiting job asks of running ones, in devices. `least` and `most` include those that it has."""

    least: int
    most: int | None
    has: int = 0


@dataclass(frozen=True)
class Ticket:
    """The entry of a job that waits, or of one that trains and could grow."""

    key: Key
    priority: int
    created: str
    pools: tuple[Pool, ...]
    """The devices that the job can use, largest first."""
    enough: int | None = None
    """It keeps no more than this many from later jobs. Unset, it keeps all that it can use."""
    ask: Ask | None = None
    """Unset, it takes only what is free."""
    trains_on: int = 0
    """The devices of a job that only grows."""
    declined: Offer | None = None
    """An offer that it has no use for, and so does not keep."""
    lent: tuple[Key, int] | None = None
    """A waiting job that it gave cards to, and how many. It may take them back if that job cannot start on them."""

    @cached_property
    def rank(self) -> Rank:
        return Rank(self.trains_on > 0, -self.priority, self.trains_on, self.created, self.key)

    def keeps(self, offer: Offer) -> Offer:
        """The part of its offer that later jobs do not get."""
        if offer == self.declined:
            return {}
        return offer if self.enough is None else first_devices(offer, self.enough)


def first_devices(offer: Offer, count: int) -> Offer:
    first = {}
    for pool, there in offer.items():
        if count > 0:
            first[pool] = min(there, count)
            count -= there
    return first


def divide(tickets: Iterable[Ticket], free: Counter[Pool]) -> Iterator[tuple[Ticket, Offer]]:
    """Goes through the queue from its head, and gives each job what the earlier ones leave."""
    left = +free
    exhausted: set[int] = set()
    for ticket in sorted(tickets, key=attrgetter("rank")):
        if id(ticket.pools) in exhausted:
            yield ticket, {}
            continue
        offer = {pool: left[pool] for pool in ticket.pools if left[pool]}
        yield ticket, offer
        if not offer:
            exhausted.add(id(ticket.pools))
        left.subtract(ticket.keeps(offer))


@lru_cache(maxsize=256)
def shared(pools: tuple[Pool, ...]) -> tuple[Pool, ...]:
    """One copy for all the jobs that can use the same devices, so that its identity can stand for it."""
    return pools
