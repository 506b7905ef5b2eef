"""A worker's minibatches, in the order in which its first stage trains or evaluates them."""

import logging
import os
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any

import torch

from hetpipe.data.indexed import Collator, indexed_minibatches
from hetpipe.data.loaders import Pending, prefetched
from hetpipe.data.minibatch import Microbatch, Minibatch
from hetpipe.data.position import Position
from hetpipe.data.shards import is_stream
from hetpipe.data.streams import evaluation_minibatches, stream_minibatches
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.samples import SampleSchedule

__all__ = ["Microbatch", "Minibatch", "evaluation_feed", "training_feed"]

PREFETCH_VARIABLE = "HETPIPE_PREFETCH"
"""Set to 0, a stage on a card loads its data itself unless the job asks for `loaderProcesses`."""

log = logging.getLogger(__name__)


def training_feed(
    task: Task, spec: JobSpec, plan: Plan, worker: int, position: dict[str, Any], pin: bool
) -> Generator[Minibatch, None, None]:
    """From a `DataCursor`'s position on. It never ends: after the last sample, its minibatches are empty.

    `pin` says that the stage is on a card. Closing the feed ends its loader processes.
    """
    start, parts = Position.model_validate(position), plan.workers[worker].microbatches
    collator = Collator(task, "data", spec.seed, parts, indexed=start.kind != "stream")
    if start.kind == "indexed":
        schedule = SampleSchedule.of(spec, plan, len(task.data), start.samples)
        pending = indexed_minibatches(collator, schedule, worker, start.order, spec.seed)
    else:
        pending = stream_minibatches(task, spec, plan, worker, start, collator)
    offset = start.samples
    with closing(_loaded(pending, spec, start.kind == "stream", pin)) as minibatches:
        for minibatch in minibatches:
            offset = minibatch.samples.stop
            yield minibatch
    while True:
        yield Minibatch.empty(offset, parts)


def evaluation_feed(task: Task, spec: JobSpec, plan: Plan, worker: int, pin: bool) -> Generator[Minibatch, None, None]:
    """The worker's share of one pass over `eval_data`. None of its minibatches is empty."""
    stream, sizes = is_stream(task.eval_data), tuple(member.batch_size for member in plan.workers)
    collator = Collator(task, "eval_data", spec.seed, plan.workers[worker].microbatches, indexed=not stream)
    if stream:
        pending = evaluation_minibatches(task, spec, sizes, worker, collator)
    else:
        size = len(task.eval_data)
        schedule = SampleSchedule(size, 0, size, sizes, 1, sum(sizes))
        pending = indexed_minibatches(collator, schedule, worker, "sequential", spec.seed)
    with closing(_loaded(pending, spec, stream, pin)) as minibatches:
        yield from (minibatch for minibatch in minibatches if minibatch.samples.size)


def _loaded(pending: Iterator[Pending], spec: JobSpec, stream: bool, on_card: bool) -> Generator[Minibatch, None, None]:
    pin = on_card and torch.cuda.is_available()
    if spec.loader_processes:
        # Each further loader of a stream would have to read all that the first reads.
        yield from prefetched(pending, 1 if stream else spec.loader_processes, pin)
        return
    if on_card and os.environ.get(PREFETCH_VARIABLE) != "0":
        # Nobody asked for this loader, so data that cannot be loaded in a fork, such as CUDA tensors, must still work.
        with closing(prefetched(pending, 1, pin)) as minibatches:
            try:
                first = next(minibatches, None)
                trouble = first and first.error
            except Exception as error:
                first, trouble = None, error
            if trouble is None:
                yield from [first] if first else []
                yield from minibatches
                return
        log.warning("The stage loads its data itself, since a loader process raised %r", trouble)
    yield from (load() for load in pending)
