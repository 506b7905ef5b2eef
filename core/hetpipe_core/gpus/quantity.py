"""Kubernetes quantities, such as 500m, 64Gi and 1e3."""

import math
import re
from decimal import Decimal
from functools import lru_cache

_SUFFIXES = {
    **{suffix: Decimal(1000) ** (power - 3) for power, suffix in enumerate(["n", "u", "m", "", *"kMGTPE"])},
    **{f"{letter}i": Decimal(1024) ** (power + 1) for power, letter in enumerate("KMGTPE")},
}
_QUANTITY = re.compile(r"(\+?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][+-]?\d{1,2})?)([KMGTPE]i|[numkMGTPE])?")


@lru_cache(maxsize=4096)
def amount(resource: str, quantity: str) -> int:
    """A quantity in its resource's unit, rounded up: thousandths for `cpu`, else bytes or devices."""
    match = _QUANTITY.fullmatch(quantity)
    if match is None:
        raise ValueError(f"{resource} is {quantity[:40]!r}, which is not a quantity such as 2, 500m or 64Gi")
    return math.ceil(Decimal(match[1]) * _SUFFIXES[match[2] or ""] * (1000 if resource == "cpu" else 1))
