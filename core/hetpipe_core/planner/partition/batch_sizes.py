"""Batch sizes by speed, so that no worker waits for another."""

import heapq
import math
from collections.abc import Callable, Sequence


def share_batches(
    counts: Sequence[int], period: Callable[[int, int], float], mean: int, least: int
) -> list[list[int]] | None:
    """Sizes with this mean that make the slowest worker as fast as can be, or None if they do not fit.

    `counts[g]` workers of group g each take `period(g, size)`, which grows with the size and is infinite once memory
    runs out. Samples go to whoever would finish first, in large steps and then in ever smaller ones.
    """
    groups = range(len(counts))
    if len(counts) == 1:
        return [[mean] * counts[0]] if math.isfinite(period(0, mean)) else None
    if not all(math.isfinite(period(group, least)) for group in groups):
        return None
    sizes = [least] * len(counts)
    step = 1 << max(0, mean.bit_length() - 2)
    while True:
        left = sum(count * (mean - size) for count, size in zip(counts, sizes, strict=True))
        queue = sorted((period(group, sizes[group] + step), group) for group in groups)
        while math.isfinite(queue[0][0]) and counts[group := queue[0][1]] * step <= left:
            sizes[group] += step
            left -= counts[group] * step
            heapq.heapreplace(queue, (period(group, sizes[group] + step), group))
        if step == 1:
            break
        sizes = [max(least, size - step) for size in sizes]
        step //= 2
    seconds, next_group = queue[0]
    if left and not math.isfinite(seconds):
        return None
    return [[sizes[g] + (g == next_group and n < left) for n in range(counts[g])] for g in groups]
