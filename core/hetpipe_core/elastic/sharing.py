"""How many cards running jobs give back to one that waits."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

K = TypeVar("K", bound=Hashable)


class Share(NamedTuple):
    """A job's claim on some cards."""

    priority: int
    held: int
    least: int
    """`devices.min`, or what its model needs if that is more. A job of fixed size has all that it holds."""
    most: int | None = None


def shares_to_give(holders: Mapping[K, Share], waiting: Share, free: int = 0) -> dict[K, int]:
    """By holder. Nothing is given unless the waiting job then has its `least`.

    The lowest priority gives first, and within a priority the largest job. A holder of lower priority gives all that
    it can spare, and one of equal priority gives until the waiting job is as large. Of equal holders the last gives.
    """
    held = {key: share.held for key, share in holders.items()}
    has = waiting.held + free

    def can_give(key: K) -> bool:
        holder = holders[key]
        if held[key] <= holder.least or holder.priority > waiting.priority:
            return False
        return holder.priority < waiting.priority or held[key] > has + 1

    while waiting.most is None or has < waiting.most:
        givers = [key for key in reversed(held) if can_give(key)]
        if not givers:
            break
        held[min(givers, key=lambda key: (holders[key].priority, -held[key]))] -= 1
        has += 1
    if has < waiting.least:
        return {}
    return {key: holders[key].held - count for key, count in held.items() if count < holders[key].held}
