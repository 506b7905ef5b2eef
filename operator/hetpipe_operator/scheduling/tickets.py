"""The entries of the queue, and how free GPUs are divided among them."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from hetpipe_core.api.status import Loan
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
    loan: Loan | None = None
    """The cards that it gave to a waiting job. It may take them back if that job cannot start on them."""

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


class FreeCards:
    """What is left as the queue is gone through from its head."""

    def __init__(self, free: Counter[Pool]) -> None:
        self.left = +free
        self._exhausted: set[int] = set()

    def offer_to(self, ticket: Ticket) -> Offer:
        """All that the job can use of it. What the job keeps is gone afterwards."""
        if id(ticket.pools) in self._exhausted:
            return {}
        offer = {pool: self.left[pool] for pool in ticket.pools if self.left[pool]}
        if not offer:
            self._exhausted.add(id(ticket.pools))
        self.left.subtract(ticket.keeps(offer))
        return offer


@lru_cache(maxsize=256)
def shared(pools: tuple[Pool, ...]) -> tuple[Pool, ...]:
    """One copy for all the jobs that can use the same devices, so that its identity can stand for it."""
    return pools
