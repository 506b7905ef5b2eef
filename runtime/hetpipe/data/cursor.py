"""The coordinator's account of which samples have been trained."""

from collections.abc import Sequence
from typing import Any

from hetpipe.data.facts import ADVICE, DataFacts
from hetpipe.data.fingerprints import all_same, same
from hetpipe.data.groups import groups_at, reads_as_one, shard_count
from hetpipe.data.order import order_for
from hetpipe.data.position import Position, ShardPosition, ShardReport
from hetpipe.data.streams import check_epoch_had_samples, is_over, next_epoch
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.samples import SampleRange, SampleSchedule, ceil_div, total_samples

_KINDS = {"indexed": "a map-style data set", "sampler": "a data set with a sampler", "stream": "a stream"}


class DataCursor:
    """Follows the job through its data, a completed wave at a time.

    `samples` and `saved` come from the checkpoint, if the job is `resumed`. One of release 1 has no `saved` position.
    """

    def __init__(
        self, spec: JobSpec, plan: Plan, facts: DataFacts, samples: int, saved: dict[str, Any] | None, resumed: bool
    ) -> None:
        self._spec, self._plan, self._size = spec, plan, facts.size
        self.notices: list[str] = []
        self._position = _first_position(spec, plan, facts, samples)
        if resumed:
            self._position = self._resumed(saved, facts)
        if facts.has_scheduler and self._planned_total is None:
            cause = (
                "Task.data is a stream of unknown length" if facts.stream else "Task.sampler's epochs differ in length"
            )
            raise HetPipeError(f"Task.scheduler needs the number of steps, but {cause}; set spec.minibatches")
        if facts.has_scheduler:
            self._position = self._position.model_copy(update={"total": self._planned_total})
        self.follow(plan)
        if facts.stream and len(plan.workers) > 1 and self._as_one:
            why = "in synchronous mode" if plan.sync.mode == "synchronous" else "since it has too few shards to divide"
            self.notices.append(f"Every worker reads all of Task.data and keeps its own share, {why}.")

    def follow(self, plan: Plan) -> None:
        """A generation begins here, and counts its waves from 0."""
        self._plan, self._waves = plan, 0
        self._schedule: SampleSchedule | None = None
        if self._position.kind == "indexed":
            assert self._size is not None
            self._schedule = SampleSchedule.of(self._spec, plan, self._size, self._position.samples)
        self.renew()

    def go_back(self, position: dict[str, Any]) -> None:
        """To one that it had before. Call `follow` next."""
        self._position = Position.model_validate(position)

    def position(self) -> dict[str, Any]:
        return self._position.to_json()

    @property
    def total(self) -> int | None:
        """The samples in the whole job, if that is known."""
        samples, planned = self._position.samples, self._planned_total
        if self.finished:
            return samples
        return None if planned is None else max(planned, samples + 1)  # a stream may outlast the length it declares

    @property
    def finished(self) -> bool:
        position = self._position
        if self._schedule is not None:
            return position.samples >= self._schedule.total
        return is_over(self._spec, position.limit, position.samples, position.epoch)

    @property
    def stale(self) -> bool:
        """Whether workers lack samples that the job still has. The pipelines must then drain, and their feeds start
        again from `renew()`."""
        now, dealt = self._position, self._dealt
        if self._as_one or self.finished:
            return False
        offset = dealt.samples + (self._waves - self._dealt_at) * self._plan.sync.samples_per_wave
        if now.epoch != dealt.epoch or (now.limit is not None and offset >= now.limit):
            return True
        # Without a state to load, handing a shard on means reading it again. So a dry group waits for the others,
        # unless a scheduler would meanwhile count its empty turns.
        dry = any(all(now.shards[shard].done for shard in group.shards) for group in self._groups)
        return dry and (now.restores or now.total is not None)

    def renew(self) -> dict[str, Any]:
        """The position from which new feeds start. Call it only while no wave is under way."""
        self._dealt, self._dealt_at = self._position, self._waves
        self._groups = groups_at(self._position, self._plan)
        self._as_one = reads_as_one(self._position, self._plan)
        return self.position()

    def waves_to(self, offset: int) -> int:
        """How many waves of this generation it takes to reach an offset. A stream's short waves may make it more."""
        if self._schedule is not None:
            return self._schedule.waves_to(offset)
        return self._waves + ceil_div(max(0, offset - self._position.samples), self._plan.sync.samples_per_wave)

    def add_wave(self, sizes: Sequence[int], states: Sequence[dict[str, Any] | None]) -> SampleRange:
        """Count a completed wave: each worker's samples, skipped ones included, and its last minibatch's state."""
        wave = SampleRange(self._position.samples, sum(sizes))
        self._waves += 1
        self._position = self._position.model_copy(update={"samples": wave.stop})
        reports = [ShardReport.model_validate(state) for state in states if state is not None]
        if reports:
            self._advance_shards(reports)
        return wave

    def minibatches_in(self, samples: SampleRange) -> int:
        """As many as a plain loop would make of these samples, whatever the workers' batch sizes."""
        workers = self._plan.workers
        return ceil_div(samples.size * len(workers), sum(worker.batch_size for worker in workers))

    @property
    def _planned_total(self) -> int | None:
        return self._position.limit if self._size is None else total_samples(self._spec, self._size)

    def _advance_shards(self, reports: list[ShardReport]) -> None:
        position = self._position
        moved: dict[int, ShardPosition] = {}
        for report in reports:
            for number, shard in report.shards.items():
                other = moved.setdefault(number, shard)
                if (shard.taken, shard.done) != (other.taken, other.done) or not same(shard.following, other.following):
                    source = "Task.sampler" if position.kind == "sampler" else "Task.data"
                    raise HetPipeError(f"{source} differs between workers near its sample {shard.taken}; {ADVICE}")
        shards = tuple(moved.get(number, shard) for number, shard in enumerate(position.shards))
        self._position = position.model_copy(update={"shards": shards})
        if all(shard.done for shard in shards):
            check_epoch_had_samples(position, position.epoch, sum(shard.taken for shard in shards))
            self._position = next_epoch(position, position.epoch + 1)

    def _resumed(self, saved: dict[str, Any] | None, facts: DataFacts) -> Position:
        new = self._position
        if saved is None:
            order = "table" if self._spec.shuffle else "sequential"
            old = new.model_copy(update={"kind": "indexed", "order": order})
        else:
            old = Position.model_validate(saved)
        if old.kind != new.kind:
            raise _unfit(f"Task.data was {_KINDS[old.kind]} and is now {_KINDS[new.kind]}")
        if old.size != new.size:
            raise _unfit(f"the size of Task.data was {old.size} and is now {new.size}")
        if len(old.shards) > 1 and old.sources != new.sources:
            raise _unfit(f"Task.data had {old.sources} shards of its own and now has {new.sources}")
        if facts.repeats and not all_same(old.fingerprints, new.fingerprints):
            self.notices.append(
                "Task.data has another order or other contents than when the checkpoint was written. "
                "If its order has changed, the rest of this epoch repeats some samples and misses others."
            )
        return new.model_copy(update={"order": old.order, "epoch": old.epoch, "shards": old.shards})


def _first_position(spec: JobSpec, plan: Plan, facts: DataFacts, samples: int) -> Position:
    common: dict[str, Any] = {"samples": samples, "size": facts.data_size, "fingerprints": facts.fingerprints}
    if not facts.stream and facts.sampler is None:
        assert facts.size is not None
        return Position(kind="indexed", order=order_for(facts.size, spec.shuffle), **common)
    limit = None
    if spec.minibatches is not None:
        limit = total_samples(spec, facts.size) if facts.size else spec.minibatches * spec.batch_size
    return Position(
        kind="stream" if facts.stream else "sampler",
        limit=limit,
        sources=facts.shards,
        shards=(ShardPosition(),) * shard_count(spec, plan, facts.shards),
        restores=facts.restores,
        repeats=facts.repeats,
        **common,
    )


def _unfit(cause: str) -> HetPipeError:
    return HetPipeError(f"cannot resume from the checkpoint: {cause}, so samples would be skipped or repeated")
