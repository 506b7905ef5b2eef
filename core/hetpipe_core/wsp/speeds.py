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
"""A stage that is this much slower than planned is reported."""
GAIN = 1.1
"""A batch shrinks only if the job should then be this much faster."""
REGROWTH = 1.5
"""A batch grows again, short of its planned size, only by this factor or more."""
SMALL_SHARE = 0.25
"""A worker that holds up the others with this share of its batch, or less, is of no use."""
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
    """What one stretch shows. Times are for a worker's planned batch."""

    slowdowns: dict[StageId, float]
    shares: dict[int, float]
    gain: float
    useless: StageId | None


class Speeds:
    """For one generation. `planned` has its workers with their planned batches, by number."""

    def __init__(self, plan: Plan, planned: Mapping[int, WorkerPlan]) -> None:
        self._now, self._planned = plan.workers_by_number, planned
        self._stretches: deque[_Reading] = deque(maxlen=STRETCHES)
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
        self._stretches.append(self._read(stretch))
        return self._advice() if len(self._stretches) == STRETCHES else None

    def _advice(self) -> SpeedAdvice:
        readings = self._stretches
        least = {stage: min(each.slowdowns[stage] for each in readings) for stage in readings[0].slowdowns}
        slowdowns = {str(stage): round(times, 1) for stage, times in least.items() if times >= SLOW}
        if readings[0].useless and all(each.useless == readings[0].useless for each in readings):
            return SpeedAdvice(slowdowns, useless=str(readings[0].useless))
        shrinking = all(each.gain >= GAIN for each in readings)
        shares = {}
        for number, planned in self._planned.items():
            now = self._now[number].batch_size / planned.batch_size
            wanted = [each.shares[number] for each in readings]
            if min(wanted) > now and min(wanted) >= min(1.0, REGROWTH * now):
                shares[number] = min(wanted)
            else:
                shares[number] = median(wanted) if shrinking and max(wanted) < now else now
        if all(batch_for(self._planned[n], shares[n]) == worker.batch_size for n, worker in self._now.items()):
            return SpeedAdvice(slowdowns)
        return SpeedAdvice(slowdowns, {number: share for number, share in shares.items() if share < 1})

    def _read(self, stretch: _Stretch) -> _Reading:
        planned, samples = self._planned, stretch.samples
        forecasts = {StageId(n, s): _forecast(stage) for n in planned for s, stage in enumerate(planned[n].stages)}
        heaviest = {n: max(map(_forecast, worker.stages)) for n, worker in planned.items()}
        times = {s: stretch.busy[s] / samples[s.worker] * planned[s.worker].batch_size for s in forecasts}
        yardsticks = [s for s, forecast in forecasts.items() if forecast >= MINOR_STAGE * heaviest[s.worker]]
        usual = median_low(times[stage] / forecasts[stage] for stage in yardsticks) or 1.0
        slowdowns = {
            stage: times[stage] / usual / max(forecast, MINOR_STAGE * heaviest[stage.worker])
            for stage, forecast in forecasts.items()
        }
        slowest = {n: max((s for s in forecasts if s.worker == n), key=times.__getitem__) for n in planned}
        behind = {n for n, stage in slowest.items() if times[stage] >= BEHIND * usual * heaviest[n]}
        on_time = [times[stage] for n, stage in slowest.items() if n not in behind]
        pace = max(on_time, default=max(times.values()))
        shares = {n: min(1.0, pace / times[slowest[n]]) if n in behind else 1.0 for n in planned}

        def seconds_a_sample(batches: Mapping[int, int]) -> float:
            """What the stages do not spend at work, such as the exchange, stays as it is."""
            work = max(times[slowest[n]] * size / planned[n].batch_size for n, size in batches.items())
            return work / sum(batches.values()) + max(0.0, stretch.seconds - max(stretch.busy.values())) / total

        total, batches = sum(samples.values()), {n: worker.batch_size for n, worker in self._now.items()}
        now = seconds_a_sample(batches)
        gain = now / seconds_a_sample({n: batch_for(worker, shares[n]) for n, worker in planned.items()})
        last = max(planned, key=lambda n: stretch.busy[slowest[n]])
        spent = batches[last] <= max(smallest_batch(planned[last]), SMALL_SHARE * planned[last].batch_size)
        others = {n: size for n, size in batches.items() if n != last}
        useless = last in behind and spent and others and now / seconds_a_sample(others) >= GAIN
        return _Reading(slowdowns, shares, gain, slowest[last] if useless else None)


def _forecast(stage: StagePlan) -> float:
    """A plan without forecasts is taken to be even."""
    return (stage.forecast.forward_seconds + stage.forecast.backward_seconds or 1.0) if stage.forecast else 1.0
