"""Divides the job's samples among waves, workers and minibatches.

The job is one sequence of samples: epoch after epoch, each a permutation of the data. An *offset* is a position in that
sequence. Each wave takes the next block, and no block spans two epochs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan


class SampleRange(NamedTuple):
    """Consecutive samples of the job's sequence."""

    offset: int
    size: int

    @property
    def stop(self) -> int:
        return self.offset + self.size


def ceil_div(number: int, divisor: int) -> int:
    return -(-number // divisor)


def total_samples(spec: JobSpec, epoch_size: int) -> int:
    """`minibatches: N` means the samples of a plain loop's first N batches, short ones included."""
    if spec.minibatches is None:
        return (spec.epochs or 1) * epoch_size
    epochs, rest = divmod(spec.minibatches, ceil_div(epoch_size, spec.batch_size))
    return epochs * epoch_size + rest * spec.batch_size


@dataclass(frozen=True)
class SampleSchedule:
    """Which samples each minibatch of one generation gets, from offset `start` up to `total`."""

    epoch_size: int
    start: int
    total: int
    batch_sizes: tuple[int, ...]
    wave_length: int
    samples_per_wave: int

    @classmethod
    def of(cls, spec: JobSpec, plan: Plan, epoch_size: int, start: int) -> "SampleSchedule":
        sizes = tuple(worker.batch_size for worker in plan.workers)
        total = max(start, total_samples(spec, epoch_size))
        return cls(epoch_size, start, total, sizes, plan.sync.wave_length, plan.sync.samples_per_wave)

    @property
    def waves(self) -> int:
        return self.waves_to(self.total)

    def waves_to(self, offset: int) -> int:
        """How many waves it takes to reach this offset."""
        if offset <= self._first_epoch_end:
            return ceil_div(offset - self.start, self.samples_per_wave)
        epochs, rest = divmod(offset - self._first_epoch_end, self.epoch_size)
        return self._first_epoch_waves + epochs * self._epoch_waves + ceil_div(rest, self.samples_per_wave)

    def wave(self, wave: int) -> SampleRange:
        """The samples of all workers in a wave of this generation, counted from 0."""
        if wave < self._first_epoch_waves:
            offset = self.start + wave * self.samples_per_wave
        else:
            epochs, rest = divmod(wave - self._first_epoch_waves, self._epoch_waves)
            offset = self._first_epoch_end + epochs * self.epoch_size + rest * self.samples_per_wave
        left_in_epoch = self.epoch_size - offset % self.epoch_size
        return SampleRange(offset, max(0, min(self.samples_per_wave, left_in_epoch, self.total - offset)))

    def minibatches_in(self, block: SampleRange) -> int:
        """As many as a plain loop would make of it, whatever the workers' batch sizes."""
        return ceil_div(block.size * len(self.batch_sizes), sum(self.batch_sizes))

    def minibatch(self, worker: int, minibatch: int) -> SampleRange:
        """A worker's samples for one of its minibatches, counted from 1. In a short wave there may be none.

        Workers take turns, largest batch first. Each takes a full batch, but leaves two samples for every later turn,
        since batch norm fails on one. Equal batches are a plain loop's, whose last one may have a single sample.
        """
        wave, round_ = divmod(minibatch - 1, self.wave_length)
        block = self.wave(wave)
        turns = self.minibatches_in(block)
        place, before = self._places[worker]
        turn = round_ * len(self.batch_sizes) + place
        if turn >= turns:
            return SampleRange(block.stop, 0)
        first = round_ * sum(self.batch_sizes) + before
        least = min(2, *self.batch_sizes, block.size // turns) if len(set(self.batch_sizes)) > 1 else 1
        start = min(first, block.size - least * (turns - turn))
        stop = min(first + self.batch_sizes[worker], block.size - least * (turns - turn - 1))
        return SampleRange(block.offset + start, stop - start)

    @cached_property
    def _places(self) -> dict[int, tuple[int, int]]:
        """For each worker: its place in a round, and the samples of those before it."""
        places, before = {}, 0
        for place, worker in enumerate(sorted(range(len(self.batch_sizes)), key=lambda w: -self.batch_sizes[w])):
            places[worker] = (place, before)
            before += self.batch_sizes[worker]
        return places

    @property
    def _first_epoch_end(self) -> int:
        return ceil_div(self.start, self.epoch_size) * self.epoch_size

    @property
    def _first_epoch_waves(self) -> int:
        return ceil_div(self._first_epoch_end - self.start, self.samples_per_wave)

    @property
    def _epoch_waves(self) -> int:
        return ceil_div(self.epoch_size, self.samples_per_wave)
