"""The order in which an epoch takes the samples of a map-style data set.

Checkpoints store only a position in it, so no order here may ever change.
"""

from collections.abc import Iterator, Sized
from functools import lru_cache
from itertools import count, islice
from operator import index as as_index
from typing import Any, Literal

import numpy as np

from hetpipe.data.generators import held_generators, seed_generators
from hetpipe.randomness import derive_seed, seed_everything
from hetpipe.task import Task
from hetpipe_core.errors import HetPipeError

Order = Literal["sequential", "table", "computed"]
"""`table` is a permutation in memory, and release 1's only shuffle. `computed` finds each index by itself."""

LARGEST_TABLE = 2**20
"""A table of this many samples takes 8 MiB."""

_ROUNDS = 8
_SAMPLER_BLOCK = 4096


def order_for(size: int, shuffle: bool) -> Order:
    """The order of a new job."""
    if not shuffle:
        return "sequential"
    return "table" if size <= LARGEST_TABLE else "computed"


def epoch_indices(order: Order, seed: int, epoch: int, size: int, start: int, stop: int) -> list[int]:
    """The indices at the epoch's positions from `start` up to `stop`."""
    if order == "sequential":
        return list(range(start, stop))
    if order == "table":
        return list(_table(seed, epoch, size)[start:stop].tolist())
    keys = [np.uint64(derive_seed(seed, "order", epoch, round_)) for round_ in range(_ROUNDS)]
    half_bits = ((size - 1).bit_length() + 1) // 2
    indices = _feistel(np.arange(start, stop, dtype=np.uint64), keys, half_bits)
    # The network permutes a power of four. Following each cycle until it is back in range permutes `size`.
    while (outside := indices >= size).any():
        indices[outside] = _feistel(indices[outside], keys, half_bits)
    return list(indices.tolist())


def sampler_indices(task: Task, seed: int, epoch: int) -> Iterator[int]:
    """The indices that `Task.sampler` gives for an epoch, checked.

    A lazy sampler may draw from generators that training uses too. It is therefore read in
    fixed blocks, each under its own seed.
    """
    assert task.sampler is not None
    size = len(task.data)
    generators = held_generators(task.sampler)
    indices = None
    for number in count():
        block_seed = derive_seed(seed, "sampler", epoch, number)
        seed_everything(block_seed)
        seed_generators(generators, block_seed)
        indices = iter(task.sampler(epoch)) if indices is None else indices
        block = [_checked(value, size, epoch) for value in islice(indices, _SAMPLER_BLOCK)]
        yield from block
        if len(block) < _SAMPLER_BLOCK:
            return


def sampler_length(task: Task, seed: int, epoch: int, most: int | None) -> int | None:
    """How many indices `Task.sampler` gives for an epoch. None if they must be counted, and are more than `most`."""
    assert task.sampler is not None
    first_seed = derive_seed(seed, "sampler", epoch, 0)
    seed_everything(first_seed)
    seed_generators(held_generators(task.sampler), first_seed)
    if isinstance(indices := task.sampler(epoch), Sized):
        return len(indices)
    length = sum(1 for _ in islice(sampler_indices(task, seed, epoch), most and most + 1))
    return None if most and length > most else length


def _checked(value: Any, size: int, epoch: int) -> int:
    try:
        index = as_index(value)
    except TypeError:
        raise HetPipeError(
            f"Task.sampler({epoch}) must give whole numbers one by one, but it gave a {type(value).__name__}; "
            "flatten a batch sampler with itertools.chain.from_iterable"
        ) from None
    if not 0 <= index < size:
        raise HetPipeError(f"Task.sampler({epoch}) gave the index {index}, but Task.data has {size} samples")
    return index


@lru_cache(maxsize=1)
def _table(seed: int, epoch: int, size: int) -> Any:
    """NumPy keeps RandomState's sequences the same in all its versions."""
    return np.random.RandomState([seed, epoch]).permutation(size)


def _feistel(values: Any, keys: list[np.uint64], half_bits: int) -> Any:
    """A keyed permutation of the numbers of twice `half_bits` bits."""
    shift, mask = np.uint64(half_bits), np.uint64((1 << half_bits) - 1)
    left, right = values >> shift, values & mask
    for key in keys:
        left, right = right, left ^ (_scramble(right + key) & mask)
    return (left << shift) | right


def _scramble(values: Any) -> Any:
    """SplitMix64's output function."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
