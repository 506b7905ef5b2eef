"""Small summaries that tell samples apart, but not the last bits of a float, which may differ between machines."""

import math
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hetpipe.data.batches import leaves

Fingerprint = tuple[int, float]
"""A checksum of a sample's whole numbers and text, and a weighted sum of its floats."""

COMPARED_SAMPLES = 16
_MOST_VALUES = 4096


def fingerprint(sample: Any, *, text: bool = True) -> Fingerprint:
    checksum, total = 0, 0.0
    for _, leaf in sorted(leaves(sample).items()):
        if isinstance(leaf, str | bytes | list | tuple):
            checksum = zlib.crc32(ascii(leaf).encode(), checksum) if text else checksum
        elif isinstance(leaf, int):
            checksum = zlib.crc32(str(leaf).encode(), checksum)
        elif (values := _values(leaf)) is None:
            continue
        elif values.dtype.kind == "f":
            finite = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0).clip(-1e100, 1e100)
            total += float((np.abs(finite) * np.arange(1, len(finite) + 1)).sum())
        else:
            checksum = zlib.crc32(values.astype("<i8").tobytes(), checksum)
    return checksum, total


def same(one: Fingerprint | None, other: Fingerprint | None) -> bool:
    """None stands for a sample that could not be loaded, and matches any."""
    if one is None or other is None:
        return True
    return one[0] == other[0] and math.isclose(one[1], other[1], rel_tol=1e-4, abs_tol=1e-9)


def all_same(one: list[Fingerprint | None], other: list[Fingerprint | None]) -> bool:
    return len(one) == len(other) and all(map(same, one, other))


def _values(leaf: Any) -> Any:
    """Some of a numeric leaf's values, evenly spread."""
    if isinstance(leaf, Tensor):
        if leaf.layout != torch.strided or leaf.is_complex() or leaf.is_nested or leaf.is_quantized:
            return None
        flat = leaf.detach().flatten()[:: 1 + leaf.numel() // _MOST_VALUES].cpu()
        return (flat.double() if flat.is_floating_point() else flat.long()).numpy()
    if isinstance(leaf, np.ndarray | np.generic | float) and (array := np.ravel(leaf)).dtype.kind in "biuf":
        return array[:: 1 + array.size // _MOST_VALUES]
    return None
