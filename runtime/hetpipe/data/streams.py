"""Lists a worker's minibatches from a stream or a sampler, whose length need not be known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hetpipe.data.groups import Group, groups_at, reads_as_one
from hetpipe.data.indexed import Collator
from hetpipe.data.loaders import Pending
from hetpipe.data.minibatch import Minibatch
from hetpipe.data.position import Position, ShardPosition, ShardReport
from hetpipe.data.shards import END, SamplerReader, ShardReader
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.samples import SampleSchedule

Reader = ShardReader | SamplerReader


@dataclass
class _Drawn:
    """The samples of one minibatch before they are collated. A sampler's are indices."""

    offset: int
    names: list[str]
    samples: list[Any]


def stream_minibatches(
    task: Task, spec: JobSpec, plan: Plan, worker: int, position: Position, collator: Collator
) -> Iterator[Pending]:
    """Up to the job's end, or until the worker's group has run dry and needs other shards."""
    group = next(group for group in groups_at(position, plan) if worker in group.workers)
    as_one = reads_as_one(position, plan)
    sizes = tuple(member.batch_size for member in plan.workers)
    length, most = plan.sync.wave_length, plan.sync.samples_per_wave

    def load(drawn: _Drawn, report: ShardReport | None) -> Minibatch:
        # Offsets run ahead while a group is dry, and some schedulers raise after their last step.
        offset = min(drawn.offset, position.total - 1) if position.total else drawn.offset
        if position.kind == "sampler":
            minibatch = collator.load(offset, drawn.samples)
        else:
            minibatch = collator.collate(offset, drawn.names, drawn.samples)
        return replace(minibatch, state=report.to_json() if report else None)

    offset, epoch = position.samples, position.epoch
    readers = _open(task, spec, position, group)
    while not is_over(spec, position.limit, offset, epoch):
        size = most if position.limit is None else min(most, position.limit - offset)
        wave = SampleSchedule(size, 0, size, sizes, length, most)
        before = sum(reader.taken for reader in readers)
        for minibatch in range(1, length + 1):
            drawn = _draw_round(readers, wave, minibatch, group.workers, worker, offset)
            yield partial(load, drawn, _report(readers, epoch) if minibatch == length else None)
        taken = sum(reader.taken for reader in readers)
        # A group cannot know what the others drew, and takes their turns as full.
        offset += taken - before if as_one else size
        if all(reader.done for reader in readers):
            if not as_one:
                return
            check_epoch_had_samples(position, epoch, taken + _taken_by_done_shards(position, epoch))
            epoch += 1
            if not is_over(spec, position.limit, offset, epoch):
                fresh = next_epoch(position, epoch)
                readers = _open(task, spec, fresh, groups_at(fresh, plan)[0])


def evaluation_minibatches(
    task: Task, spec: JobSpec, sizes: tuple[int, ...], worker: int, collator: Collator
) -> Iterator[Pending]:
    """The worker's turns in one pass over an `eval_data` that is a stream. Every worker reads all of it."""
    reader = ShardReader(task, "eval_data", spec.seed)
    wave = SampleSchedule(sum(sizes), 0, sum(sizes), sizes, 1, sum(sizes))
    while not reader.done:
        drawn = _draw_round([reader], wave, 1, range(len(sizes)), worker, reader.taken)
        yield partial(collator.collate, drawn.offset, drawn.names, drawn.samples)


def is_over(spec: JobSpec, limit: int | None, offset: int, epoch: int) -> bool:
    return epoch >= (spec.epochs or 1) if limit is None else offset >= limit


def next_epoch(position: Position, epoch: int) -> Position:
    return position.model_copy(update={"epoch": epoch, "shards": (ShardPosition(),) * len(position.shards)})


def check_epoch_had_samples(position: Position, epoch: int, taken: int) -> None:
    if not taken:
        source = "Task.sampler" if position.kind == "sampler" else "Task.data"
        raise HetPipeError(f"{source} gave no samples in epoch {epoch + 1}; it must start again for every epoch")


def _taken_by_done_shards(position: Position, epoch: int) -> int:
    return sum(shard.taken for shard in position.shards if shard.done) if epoch == position.epoch else 0


def _open(task: Task, spec: JobSpec, position: Position, group: Group) -> Sequence[Reader]:
    if position.kind == "sampler":
        return [SamplerReader(task, spec.seed, position.epoch, position.shards[0])]
    return [
        ShardReader(
            task,
            "data",
            spec.seed,
            number=number,
            shards=len(position.shards),
            epoch=position.epoch,
            start=position.shards[number],
            restores=position.restores,
            repeats=position.repeats,
        )
        for number in group.shards
    ]


def _draw_round(
    readers: Sequence[Reader], wave: SampleSchedule, minibatch: int, members: Sequence[int], worker: int, offset: int
) -> _Drawn:
    """Read one turn of each member of the group, and keep the worker's own."""
    own = _Drawn(offset + wave.minibatch(worker, minibatch).offset, [], [])
    for turn, member in sorted((wave.minibatch(member, minibatch), member) for member in members):
        left = turn.size
        while left and (live := [reader for reader in readers if not reader.done]):
            # This choice needs no memory of earlier ones, so a resumed job makes the same.
            reader = min(live, key=lambda reader: reader.taken)
            if (sample := reader.take()) is END:
                continue
            left -= 1
            if member == worker:
                own.names.append(reader.name(reader.taken - 1))
                own.samples.append(sample)
    return own


def _report(readers: Sequence[Reader], epoch: int) -> ShardReport:
    return ShardReport(epoch=epoch, shards={reader.number: reader.position() for reader in readers})
