"""Loads a worker's minibatches."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset

from hetpipe.data.batches import load_batch
from hetpipe.randomness import derive_seed
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.wsp.samples import SampleRange, SampleSchedule


def epoch_order(seed: int, epoch: int, size: int) -> Any:
    """NumPy keeps RandomState's sequences the same in all its versions, and checkpoints depend on that."""
    return np.random.RandomState([seed, epoch]).permutation(size)


class Feed(Dataset[Any]):
    """Item p is the worker's minibatch p, or None when that has no samples."""

    def __init__(self, task: Task, spec: JobSpec, deal: SampleSchedule, worker: int, training: bool) -> None:
        self._task, self._spec, self._worker, self._training = task, spec, worker, training
        self.deal = deal
        self._epoch, self._order = -1, np.empty(0, int)

    def block(self, minibatch: int) -> SampleRange:
        return self.deal.minibatch(self._worker, minibatch)

    def __getitem__(self, minibatch: int) -> Any:
        block = self.block(minibatch)
        if not block.size:
            return None
        data = self._task.data if self._training else self._task.eval_data
        return load_batch(self._task, data, self._indices(block), derive_seed(self._spec.seed, "data", block.offset))

    def stream(self, pin: bool) -> Iterator[Any]:
        minibatches = range(1, self.deal.waves * self.deal.wave_length + 1)
        if not self._spec.loader_processes:
            return map(self.__getitem__, minibatches)
        loader = DataLoader(
            self,
            batch_size=None,
            sampler=minibatches,
            collate_fn=lambda batch: batch,
            num_workers=self._spec.loader_processes,
            multiprocessing_context="fork",  # a task holds lambdas, which cannot be pickled
            pin_memory=pin,
        )
        return iter(loader)

    def _indices(self, block: SampleRange) -> Sequence[int]:
        epoch, start = divmod(block.offset, self.deal.epoch_size)
        if not (self._training and self._spec.shuffle):
            return range(start, start + block.size)
        if epoch != self._epoch:
            self._epoch, self._order = epoch, epoch_order(self._spec.seed, epoch, self.deal.epoch_size)
        return list(self._order[start : start + block.size].tolist())
