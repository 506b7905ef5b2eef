"""The isotropic merge, free of tensors: when it applies, its factor, and what reshaping costs a stage."""

import math
from collections.abc import Sequence

BATCH_VALUES = 1 << 22
"""The matrices of a group are reshaped together, up to this many values."""
SMALL_MATRIX_VALUES = 1 << 14
"""Up to this size, a matrix's arithmetic takes less time than the calls for it."""


def reshapes(merge: str, workers: int) -> bool:
    """Whether workers make their steps isotropic before they push. A lone worker merges plainly."""
    return merge == "isotropic" and workers > 1


def isotropic_factor(workers: int) -> float:
    """What reshaped matrices are multiplied by, with this many living workers.

    The mean of more workers' steps has less noise, so it bears a longer stride. The factor stops at 2: past that, a
    direction in which all workers have reached the same minimum would be left further from it than it was before.
    """
    return math.pow(min(workers, 8), 1 / 3)


def is_stack(shape: Sequence[int]) -> bool:
    """Whether the weight is several matrices, as a layer's fused experts are. A convolution has a shorter kernel."""
    return len(shape) == 3 and min(shape[1:]) >= 64


def matrix_shape(shape: Sequence[int]) -> tuple[int, int] | None:
    """The rows and columns of a weight's matrices, or None if it has only one direction and stays as it is."""
    rows, columns = shape[1:] if is_stack(shape) else (math.prod(shape[:1]), math.prod(shape[1:]))
    return (rows, columns) if min(rows, columns) > 1 else None


def reshaping_group(rows: int, columns: int) -> tuple[int, int]:
    """Small matrices need only share their shorter side. They are padded with zeros, which changes no result."""
    short, long = sorted((rows, columns))
    return short, 0 if short * long <= SMALL_MATRIX_VALUES else long


def reshaping_flops(rows: int, columns: int, half: bool) -> int:
    """For one matrix and one wave. The products are in `half` precision on cards with tensor cores."""
    short, long = sorted((rows, columns))
    long_products, short_products = (4, 6) if half else (2, 9)
    return 2 * short**2 * (long_products * long + short_products * short)


def reshaping_bytes(rows: int, columns: int, stage_values: int) -> int:
    """A bound on the temporary memory of a stage with this largest matrix and this many trainable 32-bit values."""
    alone = 2 * rows * columns + 4 * min(rows, columns) ** 2
    together = 7 * min(stage_values, BATCH_VALUES)
    return 4 * max(alone, together)
