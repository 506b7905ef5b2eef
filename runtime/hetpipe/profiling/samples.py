"""Picks the batches to measure on, when they are not all alike."""

import random
from contextlib import suppress
from dataclasses import dataclass
from statistics import mean
from typing import Any

from torch import Tensor

from hetpipe.data.batches import leaves, load_batch, map_leaves
from hetpipe.data.sampling import probe_data
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec

DRAWS = 32
DRAWS_IF_ALIKE = 4
MOST_RANKED = 256


@dataclass(frozen=True)
class SampledBatches:
    outlines: list[dict[str, Any]]
    """The leaves of some random batches, without the tensors' contents."""
    typical: dict[int, Any]
    """By size: the batch nearest to the mean size, and parts of it. Times are measured on these."""
    longest: dict[int, Any] | None
    """By size: the largest batch, and its longest samples. Memory is measured on these, unless all are alike."""


def survey(task: Task, spec: JobSpec) -> SampledBatches:
    data, picker = probe_data(task, spec), random.Random(spec.seed)

    def load(rows: list[int]) -> Any:
        return load_batch(task, data, rows, spec.seed)

    draws: list[list[int]] = []
    outlines: list[dict[str, Any]] = []
    sizes: list[int] = []
    while len(draws) < DRAWS:
        pick = picker.sample if len(data) >= spec.batch_size else picker.choices
        draws.append(pick(range(len(data)), k=spec.batch_size))
        outlines.append(leaves(map_leaves(load(draws[-1]), _outline)))
        sizes.append(_values(outlines[-1]))
        only_tensors = all(isinstance(leaf, Tensor) for leaf in outlines[-1].values())
        if len(draws) == DRAWS_IF_ALIKE and len(set(sizes)) == 1 and only_tensors:
            break

    def parts(rows: list[int]) -> dict[int, Any]:
        found = {spec.batch_size: load(rows)}
        for size in batch_sizes(spec.batch_size)[:-1]:
            with suppress(Exception):  # a `collate` may need pairs, say
                found[size] = load(rows[:size])
        return dict(sorted(found.items()))

    middle = mean(sizes)
    typical = min(range(len(draws)), key=lambda index: abs(sizes[index] - middle))
    longest = draws[sizes.index(max(sizes))]
    lengths: dict[int, int] = {}
    with suppress(Exception):
        lengths = {row: _values(leaves(load([row]))) for row in longest[:MOST_RANKED]}
    if len(set(sizes)) == 1 and len(set(lengths.values())) <= 1:
        return SampledBatches(outlines, parts(draws[typical]), None)
    return SampledBatches(outlines, parts(draws[typical]), parts(sorted(longest, key=lambda row: -lengths.get(row, 0))))


def batch_sizes(batch_size: int) -> list[int]:
    """The job's size, and those that its microbatches or a slower worker's minibatches may have, in rising order."""
    return sorted({size for size in (1, 2, batch_size // 4, batch_size // 2, batch_size) if 1 <= size <= batch_size})


def _outline(_: str, leaf: Any) -> Any:
    return leaf.to("meta") if isinstance(leaf, Tensor) else leaf


def _values(found: dict[str, Any]) -> int:
    return sum(leaf.numel() for leaf in found.values() if isinstance(leaf, Tensor))
