"""Compares the stages' measured times with the plan's, and says which batches should shrink or grow again.

Times count only beside those of the other stages, since a plan's forecast may be off by the same factor for all.
"""

from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import median, median_low

from hetpipe_core.formats.attempt import StageId
from hetpipe_core.formats.plan import Plan, StagePlan, WorkerPlan
from hetpipe_core.wsp.narrowing import batch_for, smallest_batch

STRETCHES = 3
STRETCH_SECONDS = 0.5
"""A change needs this many stretches of training in a row to call for it, each of whole waves and this long."""
BEHIND = 1.25
"""A worker that is slower than planned by less than this keeps its whole batch."""
SLOW = 1.5
"""A stage that is this much slower than planned is reported, and its worker may be dropped."""
GAIN = 1.1
"""A batch shrinks, and a worker is dropped, only if the job should then be this much faster."""
REGROWTH = 1.5
"""A batch grows again, short of its planned size, only by this factor or more."""
MINOR_STAGE = 0.3
"""A stage with less than this share of its worker's heaviest load is mostly overhead, so it is no yardstick."""


@dataclass(frozen=True)
class SpeedAdvice:
    slowdowns: dict[str, float]
    """By stage: how many times slower than planned it is. Only those that are slow."""
    shares: dict[int, float] | None = None
    """If batches should change: for each worker that is behind, the part of its planned batch that it should get."""
    useless: str | None = None
    """A stage whose worker costs the job more time than it saves."""


@dataclass
class _Stretch:
    seconds: float = 0.0
    busy: Counter[StageId] = field(default_factory=Counter)
    samples: Counter[int] = field(default_factory=Counter)


@dataclass(frozen=True)
class _Reading:
    """What one stretch shows."""

    slowdowns: dict[StageId, float]
    shares: dict[int, float]
    gain: float
    useless: StageId | None


class Speeds:
    """A worker's time is taken to be proportional to its batch, until a smaller batch shows how much of it is fixed."""

    def __init__(self) -> None:
        self._fixed: dict[int, float] = {}
        """By worker, where known: the part of its planned batch's time that no smaller batch saves."""
        self._shrunk_from: dict[int, tuple[float, float]] = {}
        """For each worker that was just advised to shrink: its share then, and its time for that."""

    def begin(self, plan: Plan, planned: Mapping[int, WorkerPlan], asked: Mapping[int, float]) -> None:
        """For each generation. `planned` has its workers with their planned batches, by number.

        `asked` are the shares that it was made for. A synchronous step evens its batches out, so they may be smaller.
        """
        self._asked = {number: asked.get(number, 1.0) for number in planned}
        self._now, self._planned = plan.workers_by_number, planned
        self._shares = {number: worker.batch_size / planned[number].batch_size for number, worker in self._now.items()}
        self._fixed = {number: fixed for number, fixed in self._fixed.items() if number in planned}
        self._stretches: deque[_Stretch] = deque(maxlen=STRETCHES)
        self._open = _Stretch()

    def add_wave(self, seconds: float, busy: Mapping[StageId, float], samples: Mapping[int, int]) -> SpeedAdvice | None:
        """`busy` is the time in which each stage computed or loaded. There is advice only when a stretch ends."""
        stretch = self._open
        stretch.seconds += seconds
        stretch.busy.update(busy)
        stretch.samples.update(samples)
        if stretch.seconds < STRETCH_SECONDS or not all(stretch.samples[number] for number in self._now):
            return None
        self._open = _Stretch()
        self._stretches.append(stretch)
        return self._advice() if len(self._stretches) == STRETCHES else None

    def _advice(self) -> SpeedAdvice:
        self._learn()
        readings = [self._read(stretch) for stretch in self._stretches]
        least = {stage: min(each.slowdowns[stage] for each in readings) for stage in readings[0].slowdowns}
        slowdowns = {str(stage): round(times, 1) for stage, times in least.items() if times >= SLOW}
        suspect = readings[0].useless
        agreed = str(suspect) in slowdowns and all(each.useless == suspect for each in readings)
        useless = str(suspect) if agreed else None
        shrinking = all(each.gain >= GAIN for each in readings)
        shares = dict(self._asked)
        for number, now in self._asked.items():
            wanted = [each.shares[number] for each in readings]
            if min(wanted) > now and min(wanted) >= min(1.0, REGROWTH * now):
                shares[number] = min(wanted)
            elif shrinking and max(wanted) < now:
                shares[number] = median(wanted)
                self._shrunk_from[number] = self._shares[number], self._relative_time(number)
        if all(batch_for(each, shares[n]) == batch_for(each, self._asked[n]) for n, each in self._planned.items()):
            return SpeedAdvice(slowdowns, None, useless)
        return SpeedAdvice(slowdowns, {number: share for number, share in shares.items() if share < 1}, useless)

    def _learn(self) -> None:
        """Two batch sizes and their times give a line. A card that has become slower meanwhile gives none."""
        for number, (share, time) in self._shrunk_from.items():
            if self._shares.get(number, share) < share and (now := self._relative_time(number)) < GAIN * time:
                slope = max(0.0, time - now) / (share - self._shares[number])
                fixed = max(0.0, time - slope * share)
                self._fixed[number] = fixed / (fixed + slope)
        self._shrunk_from = {}

    def _relative_time(self, number: int) -> float:
        """Of the worker's slowest stage for its present batch, in units that the others' speed does not change."""
        times = map(self._times, self._stretches)
        slowest = (max(each[s] for s in each if s.worker == number) / self._usual(each) for each in times)
        return median(slowest) * self._cost(number, self._shares[number])

    def _cost(self, number: int, share: float) -> float:
        """The time for this share of the worker's planned batch, as a part of the time for all of it."""
        fixed = self._fixed.get(number, 0.0)
        return fixed + (1 - fixed) * share

    def _times(self, stretch: _Stretch) -> dict[StageId, float]:
        """What each stage would take for its worker's planned batch."""
        times = {}
        for number, worker in self._now.items():
            minibatches = stretch.samples[number] / worker.batch_size
            for stage in (StageId(number, index) for index in range(len(worker.stages))):
                times[stage] = stretch.busy[stage] / minibatches / self._cost(number, self._shares[number])
        return times

    def _forecasts(self, stage: StageId) -> tuple[float, float]:
        """The stage's own, and that of its worker's heaviest stage."""
        stages = self._planned[stage.worker].stages
        return _forecast(stages[stage.stage]), max(map(_forecast, stages))

    def _usual(self, times: Mapping[StageId, float]) -> float:
        """The factor by which a healthy stage's time exceeds its forecast."""
        forecasts = ((time, *self._forecasts(stage)) for stage, time in times.items())
        return median_low(time / own for time, own, heaviest in forecasts if own >= MINOR_STAGE * heaviest) or 1.0

    def _read(self, stretch: _Stretch) -> _Reading:
        planned, times = self._planned, self._times(stretch)
        usual, slowdowns = self._usual(times), {}
        for stage, time in times.items():
            own, heaviest = self._forecasts(stage)
            slowdowns[stage] = time / usual / max(own, MINOR_STAGE * heaviest)
        slowest = {n: max((stage for stage in times if stage.worker == n), key=times.__getitem__) for n in planned}
        behind = [n for n, stage in slowest.items() if times[stage] >= BEHIND * usual * self._forecasts(stage)[1]]
        pace = max((times[stage] for n, stage in slowest.items() if n not in behind), default=max(times.values()))
        # What the stages do not spend at work, such as the exchange, stays as it is.
        waiting = max(0.0, stretch.seconds - max(stretch.busy.values())) / stretch.samples.total()

        def seconds_a_sample(shares: Mapping[int, float]) -> float:
            batches = {n: batch_for(planned[n], share) for n, share in shares.items()}
            work = max(times[slowest[n]] * self._cost(n, size / planned[n].batch_size) for n, size in batches.items())
            return work / sum(batches.values()) + waiting

        best = dict.fromkeys(planned, 1.0) | {n: self._share_for(n, pace / times[slowest[n]]) for n in behind}
        for number in behind:
            best = min(best | {number: 1.0}, best, key=seconds_a_sample)
        last = max(planned, key=lambda n: times[slowest[n]] * self._cost(n, best[n]))
        tried = last in self._fixed or self._now[last].batch_size == smallest_batch(planned[last])
        others = {n: share for n, share in best.items() if n != last}
        useless = tried and others and seconds_a_sample(best) >= GAIN * seconds_a_sample(others)
        gain = seconds_a_sample(self._shares) / seconds_a_sample(best)
        return _Reading(slowdowns, best, gain, slowest[last] if useless else None)

    def _share_for(self, number: int, cost: float) -> float:
        """The inverse of `_cost`, within the batches that the worker can have."""
        fixed, planned = self._fixed.get(number, 0.0), self._planned[number]
        return (
            batch_for(planned, (cost - fixed) / (1 - fixed) if cost > fixed and fixed < 1 else 0) / planned.batch_size
        )


def _forecast(stage: StagePlan) -> float:
    """A plan without forecasts is taken to be even."""
    return (stage.forecast.forward_seconds + stage.forecast.backward_seconds or 1.0) if stage.forecast else 1.0
