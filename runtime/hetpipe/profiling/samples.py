"""Picks the batches to measure on, when they are not all alike."""

import random
from dataclasses import dataclass
from statistics import mean
from typing import Any

from torch import Tensor

from hetpipe.data.batches import leaves, load_batch, map_leaves
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec

DRAWS = 32
DRAWS_IF_ALIKE = 4


@dataclass(frozen=True)
class SampledBatches:
    outlines: list[dict[str, Any]]
    """The leaves of some random batches, without the tensors' contents."""
    typical: list[int]
    """The samples of the batch nearest to the mean size. Times are measured on it."""
    longest: list[int]
    """The samples of the largest batch. Memory is measured on it."""


def survey(task: Task, spec: JobSpec) -> SampledBatches:
    picker, count = random.Random(spec.seed), len(task.data)
    draws: list[list[int]] = []
    outlines: list[dict[str, Any]] = []
    sizes: list[int] = []
    while len(draws) < DRAWS:
        pick = picker.sample if count >= spec.batch_size else picker.choices
        draws.append(pick(range(count), k=spec.batch_size))
        outlines.append(leaves(map_leaves(load_batch(task, task.data, draws[-1], spec.seed), _outline)))
        tensors = [leaf for leaf in outlines[-1].values() if isinstance(leaf, Tensor)]
        sizes.append(sum(tensor.numel() for tensor in tensors))
        if len(draws) == DRAWS_IF_ALIKE and len(set(sizes)) == 1 and len(tensors) == len(outlines[-1]):
            break
    middle = mean(sizes)
    typical = min(range(len(draws)), key=lambda index: abs(sizes[index] - middle))
    longest = typical if sizes[typical] == max(sizes) else sizes.index(max(sizes))
    return SampledBatches(outlines, draws[typical], draws[longest])


def batch_sizes(batch_size: int) -> list[int]:
    """The job's size first. Batch norm cannot train on one sample, so only a job that asks for it is measured there."""
    return [batch_size, *sorted({size for size in (batch_size // 2, batch_size // 4) if size >= 2}, reverse=True)]


def _outline(_: str, leaf: Any) -> Any:
    return leaf.to("meta") if isinstance(leaf, Tensor) else leaf
