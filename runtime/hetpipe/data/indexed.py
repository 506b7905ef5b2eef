"""Loads and collates minibatches, and lists those of a map-style data set."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch.utils.data import default_collate

from hetpipe.data.generators import held_generators, seed_generators
from hetpipe.data.loaders import Pending, note_activity
from hetpipe.data.minibatch import Microbatch, Minibatch, split_evenly
from hetpipe.data.order import Order, epoch_indices
from hetpipe.randomness import derive_seed, seed_everything
from hetpipe.task import Task
from hetpipe_core.wsp.samples import SampleRange, SampleSchedule


class BadSample(Exception):
    """Stands in the place of a sample that raised."""

    def __init__(self, error: BaseException) -> None:
        self.error = error


class Collator:
    """Makes the minibatches of one worker. Their noise depends only on the seed and on their offset."""

    def __init__(self, task: Task, field: str, seed: int, parts: int, *, indexed: bool) -> None:
        self.source = f"Task.{field}"
        self._data, self._seed, self._parts = getattr(task, field), seed, parts
        self._collate: Callable[[list[Any]], Any] = task.collate or default_collate
        self._generators = held_generators(task.collate, self._data if indexed else None)

    def load(self, offset: int, indices: Sequence[int]) -> Minibatch:
        """The minibatch of the data set's samples at these indices."""
        self._reseed(offset)
        return self._assemble(offset, indices, self._fetch(indices))

    def collate(self, offset: int, names: Sequence[str], samples: list[Any]) -> Minibatch:
        """The minibatch of samples that a stream gave."""
        self._reseed(offset)
        return self._assemble(offset, names, samples)

    def _reseed(self, offset: int) -> None:
        seed = derive_seed(self._seed, "data", offset)
        seed_everything(seed)
        seed_generators(self._generators, seed)

    def _fetch(self, indices: Sequence[int]) -> Any:
        fetch_many = getattr(self._data, "__getitems__", None)
        if not fetch_many or not indices:
            return [self._fetch_one(index, self._data.__getitem__) for index in indices]
        if isinstance(whole := self._fetch_one(list(indices), fetch_many), BadSample):
            singly = [self._fetch_one([index], fetch_many) for index in indices]
            return singly if any(isinstance(sample, BadSample) for sample in singly) else whole
        if self._parts == 1 or (isinstance(whole, list | tuple) and len(whole) == len(indices)):
            return whole
        # The data set has made a batch of them already, which only it can divide.
        return _Fetcher(lambda rows: fetch_many(list(indices[rows])))

    def _fetch_one(self, key: Any, fetch: Callable[[Any], Any]) -> Any:
        note_activity(f"loading index {key} of {self.source}")
        try:
            return fetch(key)
        except Exception as error:
            return BadSample(error)

    def _assemble(self, offset: int, names: Sequence[int | str], samples: Any) -> Minibatch:
        whole = SampleRange(offset, len(names))
        minibatch = replace(Minibatch.empty(offset, self._parts), samples=whole, source=self.source, names=names)
        try:
            if isinstance(samples, BadSample):
                return replace(minibatch, error=samples.error)
            for row, sample in enumerate(samples if isinstance(samples, list) else ()):
                if isinstance(sample, BadSample):
                    return replace(minibatch, error=sample.error, culprit=row)
            note_activity(f"collating samples of {self.source}")
            parts = [self._part(samples, part, offset) for part in split_evenly(whole, self._parts)]
            return replace(minibatch, parts=parts)
        except Exception as error:
            return replace(minibatch, error=error)
        finally:
            note_activity("")

    def _part(self, samples: Any, part: SampleRange, offset: int) -> Microbatch:
        if not part.size:
            return Microbatch(None, part)
        own = samples if self._parts == 1 else samples[part.offset - offset : part.stop - offset]
        return Microbatch(self._collate(own), part)


class _Fetcher:
    """Loads the rows that are sliced from it."""

    def __init__(self, fetch: Callable[[slice], Any]) -> None:
        self._fetch = fetch

    def __getitem__(self, rows: slice) -> Any:
        return self._fetch(rows)


def indexed_minibatches(
    collator: Collator, schedule: SampleSchedule, worker: int, order: Order, seed: int
) -> Iterator[Pending]:
    """The worker's minibatches, up to the end of the schedule's last wave."""

    def load(samples: SampleRange) -> Minibatch:
        epoch, start = divmod(samples.offset, schedule.epoch_size)
        stop = start + samples.size
        indices = epoch_indices(order, seed, epoch, schedule.epoch_size, start, stop) if samples.size else []
        return collator.load(samples.offset, indices)

    for minibatch in range(1, schedule.waves * schedule.wave_length + 1):
        yield partial(load, schedule.minibatch(worker, minibatch))
