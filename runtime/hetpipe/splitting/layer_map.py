"""A model's layers, and which of them use each weight."""

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile


@dataclass(frozen=True)
class LayerMap:
    names: list[str]
    users: dict[str, list[int]]
    """For each weight, the layer of each use. The first is its owner."""
    changing: frozenset[str]
    """The buffers that training changes."""

    def owner(self, name: str) -> int:
        """A weight that the loss does not use belongs to the first layer, from which it can reach any other."""
        return self.users.get(name, [0])[0]

    def holders(self, name: str) -> set[int]:
        """The layers that keep a weight: its owner, and all that read it in training."""
        return set(self.users.get(name, [0]))


def shared_length(one: Sequence[str], other: Sequence[str]) -> int:
    """How many parts two paths begin with in common."""
    return len(list(takewhile(bool, map(operator.eq, one, other))))


def numbered(names: Iterable[str]) -> list[str]:
    """Tells equal names apart, as `block`, `block#2` and so on."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return result
