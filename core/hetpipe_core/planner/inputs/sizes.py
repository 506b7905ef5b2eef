"""A profile's bytes, by position. Position i lies before layer i, so a stage is the layers between two positions."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hetpipe_core.api.job import Precision
from hetpipe_core.formats.plan import PLAN_VERSION
from hetpipe_core.formats.profile import Layer, Profile, Tie
from hetpipe_core.planner.inputs.ties import along_the_pipeline, separate_ties
from hetpipe_core.wsp.merge import matrix_shape

Vector = NDArray[np.float64]
Positions = NDArray[np.intp]
Bytes = Any
"""A number for one stage, or an array with a row for each start of a stage and a column for each end."""

MIB = 2**20
SEARCH_POSITIONS = 48
FINAL_POSITIONS = 512
"""How many cuts are tried in a long model: while searching, and for the final partition."""
SHORT_MODEL = 96
"""A model of up to this many layers always has all its cuts tried. Its layers may be a large part of a card."""


def running_sum(values: Iterable[float] | Vector) -> Vector:
    return np.concatenate(([0.0], np.cumsum(np.fromiter(values, np.float64))))


class Linear(NamedTuple):
    """Bytes that grow with the samples of a pass."""

    fixed: Bytes
    per_sample: Bytes


class StageBytes(NamedTuple):
    """What a stage's layers amount to."""

    frozen: Bytes
    trainable: Bytes
    casts: Bytes
    """One 16-bit copy of the trainable weights."""
    narrow: Bytes
    """Of `casts`: the weights that the model itself holds at 16 bits, beside their masters."""
    tied: Bytes
    """Trainable weights that it reads and an earlier stage owns."""
    largest_step: Bytes
    """The optimizer's temporary tensors for the layer that needs the most."""
    largest_matrix: Bytes
    """In values."""
    largest_side: Bytes
    """The largest of its matrices' shorter sides."""
    stored: Linear
    peak: Linear
    """Of one pass through the stage, with what that pass stores."""
    inputs: Linear
    outputs: Linear


class Sizes:
    """Running sums of the layers' bytes, and what crosses each cut."""

    def __init__(self, profile: Profile, precision: Precision = "fp32", plan_version: int = PLAN_VERSION) -> None:
        self._profile, layers = profile, profile.layers
        self.layers = len(layers)
        self.value_bytes = profile.value_bytes
        self.offsets = [0]
        """Into the flat vector of trainable weights."""
        for layer in layers:
            self.offsets.append(self.offsets[-1] + _trainable_values(layer, self.value_bytes))
        trainable = [_trainable_values(layer, self.value_bytes) * self.value_bytes for layer in layers]
        self.trainable = running_sum(trainable)
        frozen = [_frozen_bytes(layer, self.value_bytes) for layer in layers]
        self.frozen = running_sum(frozen) + running_sum(layer.borrowed_bytes for layer in layers)
        self.mapped = running_sum(min(layer.mapped_bytes, frozen[at]) for at, layer in enumerate(layers))
        self.originals = running_sum(layer.original_bytes for layer in layers)
        """Frozen weights as they were before `frozenPrecision`, where no file has them."""
        unsourced = (max(frozen[at] - layer.source_bytes, layer.original_bytes) for at, layer in enumerate(layers))
        self.in_no_file = sum(trainable) + sum(unsourced)
        """The bytes of all weights but the frozen ones that come from a file."""

        ties, fixed = separate_ties(profile, trainable) if plan_version > 1 else ([], along_the_pipeline(profile))
        self.fixed_crossing = np.array([0, *fixed[:-1], 0], np.float64)
        """At each position, what crosses at any batch size. Nothing crosses the first and the last."""
        self.crossing = _crossing(profile)
        """At each position, what crosses for each sample."""
        narrow = [_narrow_bytes(layer, self.value_bytes) * (plan_version > 1) for layer in layers]
        self._narrow, is_16_bit = running_sum(narrow), np.array(narrow) > 0
        self.ties = _merged(ties)
        self._tie_share = [0.5 if precision != "fp32" and not size else 1.0 for size in narrow]

        stored = np.array([profile.stored(layer) for layer in layers], np.float64).T
        peak = np.maximum(stored, np.array([profile.peak(layer) for layer in layers], np.float64).T)
        measured = np.array([layer.peak_bytes is not None for layer in layers])
        halves = np.array(trainable, np.float64) / 2 * (plan_version > 1)
        # A measured pass includes autocast's copies of the weights. Microbatches share those, so they count apart.
        autocast = np.where(measured, np.minimum(halves, stored[0]), halves) * (precision != "fp32")
        shared = autocast * measured * ~is_16_bit
        stored[0] -= shared
        peak[0] -= shared
        self._casts = running_sum(np.where(is_16_bit, narrow, autocast))
        self.stored = Linear(running_sum(stored[0]), running_sum(stored[1]))
        self._peaks = Linear(self.stored.fixed[:-1] + peak[0], self.stored.per_sample[:-1] + peak[1])
        """By layer: its peak, on top of what all earlier layers store."""
        self._steps = np.where(measured, [float(layer.step_bytes) for layer in layers], 2 * halves)
        stacks = [_stacks(layer, _trainable_values(layer, self.value_bytes)) for layer in layers]
        self.matrices = [[(short, long) for count, short, long in found for _ in range(count)] for found in stacks]
        """Each layer's trainable ones, as their shorter and their longer side."""
        areas = np.array([max(map(math.prod, found), default=0) for found in stacks], np.float64)
        sides = np.array([max(map(min, found), default=0) for found in self.matrices], np.float64)
        self.largest_matrix = int(areas.max())
        """In values. A stack of matrices counts as one, since it is pushed whole."""
        self._by_largest = self._steps, areas, sides, *self._peaks
        """The figures of which a stage has the largest among its layers, and not their sum."""

        self.of_stage = cache(self._of_stage)
        self.tie_transfers = lru_cache(maxsize=4096)(self._tie_transfers)
        self._narrowest = cache(self._find_narrowest)
        self._tables: dict[bytes, StageBytes] = {}

    def sent(self, position: int, batch: float) -> float:
        """The bytes of one pass across a cut, each way."""
        return self.crossing.item(position) * batch + self.fixed_crossing.item(position)

    def sent_at_each(self, batch: float) -> Vector:
        return self.crossing * batch + self.fixed_crossing

    def _tie_transfers(self, positions: tuple[int, ...]) -> dict[tuple[int, int], float]:
        """By the owner's and the reader's stage: the bytes of tied weights that go each way for an optimizer step."""
        transfers: dict[tuple[int, int], float] = {}
        for tie in self.ties:
            owner = bisect_right(positions, tie.owner) - 1
            for reader in {bisect_right(positions, layer) - 1 for layer in tie.readers} - {owner}:
                size = tie.size_bytes * self._tie_share[tie.owner]
                transfers[owner, reader] = transfers.get((owner, reader), 0) + size
        return transfers

    def _of_stage(self, start: int, end: int) -> StageBytes:
        read = (tie for tie in self.ties if tie.owner < start and any(start <= at < end for at in tie.readers))
        largest = [values[start:end].max(initial=0).item() for values in self._by_largest]
        return self._between(start, end, sum(tie.size_bytes for tie in read), largest)

    def of_all_stages(self, positions: Positions) -> StageBytes:
        """Between any two of these positions. Entries whose end is not after their start mean nothing."""
        key = positions.tobytes()
        if key not in self._tables:
            starts, ends = positions[:, None], positions[None, :]
            tied: Bytes = 0.0
            for tie in self.ties:
                readers = np.array([*tie.readers, self.layers])
                next_reader = readers[np.searchsorted(readers, starts)]
                tied = tied + float(tie.size_bytes) * ((tie.owner < starts) & (next_reader < ends))
            largest = [_largest_between(values, positions) for values in self._by_largest]
            self._tables[key] = self._between(starts, ends, tied, largest)
        return self._tables[key]

    def _between(self, start: Any, end: Any, tied: Bytes, largest: list[Bytes]) -> StageBytes:
        def total(sums: Vector) -> Bytes:
            return sums[end] - sums[start]

        step, matrix, side, fixed_peak, peak_per_sample = largest
        return StageBytes(
            frozen=total(self.frozen),
            trainable=total(self.trainable),
            casts=total(self._casts),
            narrow=total(self._narrow),
            tied=tied,
            largest_step=step,
            largest_matrix=matrix,
            largest_side=side,
            stored=Linear(*map(total, self.stored)),
            peak=Linear(fixed_peak - self.stored.fixed[start], peak_per_sample - self.stored.per_sample[start]),
            inputs=Linear(self.fixed_crossing[start], self.crossing[start]),
            outputs=Linear(self.fixed_crossing[end], self.crossing[end]),
        )

    def positions_for(self, stages: int, thorough: bool = False) -> Positions:
        """The cuts to try: a few while searching, else all but in a very long model."""
        count = FINAL_POSITIONS if thorough else SEARCH_POSITIONS
        while len(self._narrowest(count)) <= min(2 * stages, self.layers):
            count *= 2
        return self._narrowest(count)

    def _find_narrowest(self, count: int) -> Positions:
        """One cut in each of this many equal shares of time, weights and activations."""
        positions = np.arange(self.layers + 1)
        if self.layers <= max(count, SHORT_MODEL):
            return positions
        by_batch = next(iter(self._profile.seconds.values()))
        seconds = running_sum(sum(pair) for pair in by_batch[max(by_batch)])
        parts = [(seconds, 6), (self.trainable + self.frozen, 1), (self.stored.per_sample, 1), (positions, 1)]
        progress = sum(weight * part / max(part[-1], 1e-12) for part, weight in parts)
        shares = np.floor(progress / np.max(progress) * count)
        chosen = {0, self.layers}
        for share in np.unique(shares):
            within = np.flatnonzero(shares[1:-1] == share) + 1
            if within.size:
                chosen.add(int(within[np.argmin(self.crossing[within])]))
        return np.array(sorted(chosen))


def _trainable_values(layer: Layer, value_bytes: int) -> int:
    if layer.trainable_values is None:
        return max(0, layer.parameter_bytes - layer.source_bytes) // value_bytes
    return layer.trainable_values


def _stacks(layer: Layer, values: int) -> list[tuple[int, int, int]]:
    """For each weight: how many matrices it holds, and their shorter and longer side.

    A layer whose shapes are unknown is taken for a transformer's block, which has three times d x 4d weights.
    """
    if layer.trainable_shapes is None:
        width = math.isqrt(values // 12)
        return [(1, width, 4 * width)] * 3 if width > 1 else []
    found = ((math.prod(shape), matrix_shape(shape)) for shape in layer.trainable_shapes)
    return [(size // math.prod(sides), min(sides), max(sides)) for size, sides in found if sides]


def _narrow_bytes(layer: Layer, value_bytes: int) -> int:
    """An older profile shows 16-bit weights only where a layer is smaller than their masters."""
    masters = _trainable_values(layer, value_bytes) * value_bytes
    return layer.narrow_bytes or (layer.parameter_bytes if layer.parameter_bytes < masters else 0)


def _frozen_bytes(layer: Layer, value_bytes: int) -> int:
    full_width = (_trainable_values(layer, value_bytes) - layer.narrow_values) * value_bytes
    return max(0, layer.parameter_bytes - layer.narrow_bytes - full_width)


def _merged(ties: list[Tie]) -> list[Tie]:
    """One tie for all weights with the same owner and readers, such as those of a block that is used many times."""
    sizes: Counter[tuple[int, tuple[int, ...]]] = Counter()
    for tie in ties:
        sizes[tie.owner, tuple(sorted(tie.readers))] += tie.size_bytes
    return [Tie(size_bytes=size, owner=owner, readers=list(readers)) for (owner, readers), size in sizes.items()]


def _largest_between(values: Vector, positions: Positions) -> Vector:
    """The largest of the layers' values, from a row's position to a column's."""
    before_each = np.concatenate(([0.0], np.maximum.reduceat(values, positions[:-1])))
    return np.maximum.accumulate(np.where(positions > positions[:, None], before_each, 0), axis=1)


def _crossing(profile: Profile) -> Vector:
    """An output crosses every cut up to its last reader. A profile that names no inputs is a chain."""
    layers = profile.layers
    chain = not any(layer.inputs for layer in layers)
    last_reader = [position + chain for position in range(len(layers))]
    producer: dict[str, int] = {}
    for position, layer in enumerate(layers):
        for name in layer.inputs:
            if name in producer:
                last_reader[producer[name]] = position
        producer[layer.name] = position
    crossing = np.zeros(len(layers) + 1)
    for position, layer in enumerate(layers):
        crossing[position + 1 : last_reader[position] + 1] += layer.output_bytes
    for position, layer in enumerate(layers):
        if layer.cut_bytes is not None:
            crossing[position + 1] = layer.cut_bytes
    crossing[-1] = 0
    return crossing
