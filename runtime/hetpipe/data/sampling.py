"""Samples for the profiler and the checks, which need to index data of any kind."""

import copy
import random
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any

from hetpipe.data.batches import load_batch
from hetpipe.data.indexed import BadSample
from hetpipe.data.minibatch import floating_leaves
from hetpipe.data.order import sampler_indices, sampler_length
from hetpipe.data.shards import END, ShardReader, is_stream
from hetpipe.randomness import randomness_kept, seed_everything
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError

STREAM_SAMPLES = 256
SAMPLER_INDICES = 100_000
_MOST_SUBSTITUTES = 16
_COMPARED_EPOCHS = 3


def probe_data(task: Task, spec: JobSpec, purpose: str = "train") -> Any:
    """A map-style view of the data for a purpose: `train`, or any other for `eval_data`. Pass it to `load_batch`.

    For a stream it holds the first samples, and with a sampler those that the first epoch begins with. If the job may
    skip minibatches, a neighbour takes the place of a sample that raises or holds NaN.
    """
    field = "data" if purpose == "train" else "eval_data"
    return _view(task, field, spec.seed, max(STREAM_SAMPLES, spec.batch_size), bool(spec.skip_minibatches))


def first_samples(task: Task, seed: int) -> Any:
    """The batch that defines a model's layers. It holds two samples, since export takes a size of 1 for a constant."""
    data = _view(task, "data", seed, 2, tolerant=True)
    try:
        return load_batch(task, data, [0, 1 % len(data)], seed)
    except Exception:  # samples that cannot be stacked are still good for a job with batches of one
        return load_batch(task, data, [0], seed)


def draw_samples(task: Task, spec: JobSpec, count: int) -> list[Any]:
    """Training samples at random, not collated. The seed fixes them. They repeat only if there are too few."""
    data, picker = probe_data(task, spec), random.Random(spec.seed)
    pick = picker.sample if count <= len(data) else picker.choices
    with randomness_kept():
        seed_everything(spec.seed)
        return [data[row] for row in pick(range(len(data)), k=count)]


def epoch_size(task: Task, spec: JobSpec) -> int | None:
    """The samples in an epoch. None for a stream without a length, and for a sampler whose epochs differ in length."""
    if task.sampler is None or is_stream(task.data):
        return declared_length(task.data)
    epochs = _COMPARED_EPOCHS if spec.minibatches else min(_COMPARED_EPOCHS, spec.epochs or 1)
    # A sampler may be endless, but then `minibatches` ends the job.
    most = spec.minibatches and spec.minibatches * spec.batch_size
    with randomness_kept():
        sizes = {sampler_length(task, spec.seed, epoch, most) for epoch in range(epochs)}
    return sizes.pop() if len(sizes) == 1 else None


def declared_length(data: Any) -> int | None:
    try:
        return len(data) if isinstance(data, Sized) else None
    except (TypeError, NotImplementedError):  # how a wrapper says that the stream inside it has none
        return None


def stream_head(task: Task, field: str, seed: int, count: int) -> list[Any]:
    """The first samples of a stream, with a BadSample for each that raised. The stream itself does not advance."""
    reader = ShardReader(task, field, seed)
    samples: list[Any] = []
    with randomness_kept():
        while len(samples) < count and (sample := reader.take()) is not END:
            samples.append(sample)
    if not samples:
        raise HetPipeError(f"Task.{field} is empty")
    return samples


@dataclass(frozen=True)
class _View:
    data: Any
    indices: Sequence[int]
    source: str
    tolerant: bool
    copies: bool = False
    """Whether the samples are stored, so that a `collate` which changes them must get copies."""

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, row: int) -> Any:
        return self.__getitems__([row])[0]

    def __getitems__(self, rows: list[int]) -> Any:
        indices = [self._usable(row) if self.tolerant else self.indices[row] for row in rows]
        try:
            return self._fetch(indices)
        except Exception:
            for index in indices:
                self._check(index)
            raise

    def _fetch(self, indices: list[int]) -> Any:
        if fetch_many := getattr(self.data, "__getitems__", None):
            return fetch_many(indices)
        samples = [self.data[index] for index in indices]
        for sample in samples:
            if isinstance(sample, BadSample):
                raise sample.error
        return copy.deepcopy(samples) if self.copies else samples

    def _check(self, index: int) -> None:
        try:
            self._fetch([index])
        except Exception as error:
            raise RuntimeError(
                f"the sample at index {index} of {self.source} raised {type(error).__name__}: {error}; "
                "mend it, or set spec.skipMinibatches"
            ) from error

    def _usable(self, row: int) -> int:
        for step in range(_MOST_SUBSTITUTES):
            index = self.indices[(row + step) % len(self)]
            try:
                with randomness_kept():
                    sample = self._fetch([index])
            except Exception:
                continue
            if not any(values.isnan().any() for values in floating_leaves(sample)):
                return index
        return self.indices[row]  # NaN in all samples is by design, and an error in all must be shown


def _view(task: Task, field: str, seed: int, count: int, tolerant: bool) -> _View:
    data, source = getattr(task, field), f"Task.{field}"
    check_sampler_fits(task)
    if is_stream(data):
        head = stream_head(task, field, seed, count)
        return _View(head, range(len(head)), source, tolerant, copies=True)
    if field == "eval_data" or task.sampler is None:
        return _View(data, range(len(data)), source, tolerant)
    with randomness_kept():
        indices = list(islice(sampler_indices(task, seed, 0), SAMPLER_INDICES))
    if not indices:
        raise HetPipeError("Task.sampler(0) gave no indices")
    return _View(data, indices, source, tolerant)


def check_sampler_fits(task: Task) -> None:
    if task.sampler is not None and is_stream(task.data):
        raise HetPipeError("Task.sampler gives indices, but Task.data is a stream, which has none; remove one of them")
