"""Lets the microbatches of one step share autocast's 16-bit copies of the weights.

Autocast forgets them when a forward pass ends, so each microbatch in flight would keep a set of its own.
"""

import torch


class SharedCasts:
    def __init__(self, wanted: bool) -> None:
        self._enabled = wanted and _cached_casts_take_gradients()

    def begin_step(self) -> None:
        if self._enabled:
            torch.autocast_increment_nesting()

    def end_step(self) -> None:
        if self._enabled:
            torch.autocast_decrement_nesting()
            torch.clear_autocast_cache()


def _cached_casts_take_gradients() -> bool:
    """Some releases of torch cache a cast made under no_grad, as by a checkpointed block, without its gradient."""
    weight = torch.ones(1, 1, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        with torch.no_grad():
            torch.mm(weight, weight)
        return torch.mm(weight, weight).requires_grad
