"""Keeps weight decay out of the reshaping.

Decay pulls along every direction of a matrix, and most of those are weak ones, which reshaping lifts. Left in the
steps, it would act three to ten times as fast as the user asked.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

_DECOUPLED = ("AdamW", "Muon", "Lion", "Adafactor")
"""Parts of the names of classes, in any library, whose step takes lr · weight_decay of each weight."""


def decay_share(optimizer: Optimizer, group: Mapping[str, Any]) -> float:
    """The share of each weight that one step takes away. It is 0 if that is unknown, or only a card knows the rate."""
    rate, decay = group.get("lr"), group.get("weight_decay")
    if not decay or rate is None or (isinstance(rate, Tensor) and rate.is_cuda):
        return 0.0
    if isinstance(optimizer, torch.optim.SGD):
        momentum = group["momentum"]
        carried = (1 - group["dampening"]) / (1 - momentum) if 0 < momentum < 1 else 1
        return float(rate * decay * carried)
    named = any(part in kind.__name__ for kind in type(optimizer).__mro__ for part in _DECOUPLED)
    return float(rate * decay) if named or group.get("decoupled_weight_decay") else 0.0


@contextmanager
def decay_set_aside(steps: Tensor, decayed: Tensor) -> Iterator[None]:
    """`decayed` is what decay has taken from each weight. One that has not moved at all has lost nothing."""
    steps.add_(decayed.masked_fill_(steps == 0, 0))
    yield
    steps.sub_(decayed)
