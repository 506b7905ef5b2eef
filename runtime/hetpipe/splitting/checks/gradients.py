"""Tells gradients that differ from those that differ only by rounding."""

from collections.abc import Mapping

import torch
from torch import Tensor


def first_unlike_gradient(expected: Mapping[str, Tensor], found: Mapping[str, Tensor], tolerance: float) -> str | None:
    """`tolerance` is relative to each gradient's norm. One that is absent counts as zero."""
    sizes = {name: _norm(gradient.to_dense()) for name, gradient in expected.items()}
    # A gradient that is zero but for rounding, like that of a bias before a norm, has no scale of its own.
    floor = 0.01 * max(sizes.values(), default=0.0)
    for name in {**expected, **found}:
        wanted, got = (side[name].to_dense() if name in side else torch.zeros(()) for side in (expected, found))
        if not _norm(wanted - got) <= tolerance * (sizes.get(name, 0.0) + floor):
            return name
    return None


def _norm(tensor: Tensor) -> float:
    return float(torch.linalg.vector_norm(tensor.double()))
