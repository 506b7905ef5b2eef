"""Divides a stream's logical shards among the workers.

Workers form groups, and each group has shards of its own. Every member reads all of its group's samples, and keeps
those of its own turns. With enough shards each worker is a group by itself, and no sample is read twice.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hetpipe.data.position import Position
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan

SHARDS_PER_WORKER = 8
"""More would balance unequal workers better, but a worker keeps all of its shards open."""
MAX_SKEW = 1.34
"""Where it matters, no shard is read more than this many times as fast as another."""


class Group(NamedTuple):
    workers: list[int]
    shards: list[int]


def shard_count(spec: JobSpec, plan: Plan, own_shards: int | None) -> int:
    """The logical shards of a new job. `own_shards` is the most that the stream allows, or None for any number.

    One shard keeps the stream's own order, as a plain loop would.
    """
    if plan.sync.mode == "synchronous" or (len(plan.workers) == 1 and not spec.shuffle):
        return 1
    most = SHARDS_PER_WORKER * len(plan.workers)
    if own_shards is None or own_shards <= most:
        return own_shards or most
    return next((count for count in range(most, most // 2 - 1, -1) if own_shards % count == 0), most)


def groups_at(position: Position, plan: Plan) -> list[Group]:
    """The groups for the shards that the epoch has left."""
    left = [number for number, shard in enumerate(position.shards) if not shard.done]
    if reads_as_one(position, plan):
        return [Group(list(range(len(plan.workers))), left)]
    return _groups(position, plan, left)


def reads_as_one(position: Position, plan: Plan) -> bool:
    """Whether all workers are always one group. They then see each epoch's end, and need no word to begin the next."""
    return len(_groups(position, plan, range(len(position.shards)))) == 1


def _groups(position: Position, plan: Plan, shards: Sequence[int]) -> list[Group]:
    sizes = [worker.batch_size for worker in plan.workers]
    # A group that ran dry would make a synchronous step short.
    most = 1 if plan.sync.mode == "synchronous" else min(len(sizes), len(shards))
    # Skew does no harm if every shard is read to its end, and can be handed on cheaply when a group runs dry.
    any_skew = position.limit is None and position.restores
    for count in range(most, 1, -1):
        groups = _deal(sizes, shards, count)
        speeds = [sum(sizes[worker] for worker in group.workers) / len(group.shards) for group in groups]
        if any_skew or max(speeds) <= MAX_SKEW * min(speeds):
            return groups
    return [Group(list(range(len(sizes))), list(shards))]


def _deal(sizes: list[int], shards: Sequence[int], count: int) -> list[Group]:
    """Groups of about equal speed, each with shards in proportion to its speed."""
    groups = [Group([], [shard]) for shard in shards[:count]]

    def speed(group: Group) -> int:
        return sum(sizes[worker] for worker in group.workers)

    for worker in sorted(range(len(sizes)), key=lambda worker: -sizes[worker]):
        min(groups, key=speed).workers.append(worker)
    for shard in shards[count:]:
        max(groups, key=lambda group: speed(group) / (len(group.shards) + 0.5)).shards.append(shard)
    return groups
