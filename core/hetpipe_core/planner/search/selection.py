"""Chooses among the most promising layouts: simulates them, refines the fastest, and takes the one that learns most."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import tee
from operator import truediv

from hetpipe_core.planner.cost.pipeline import Layout
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction, speed
from hetpipe_core.planner.partition.partitioner import Partitioner
from hetpipe_core.planner.search.hill_climbing import hill_climb

NEAR = 0.99
"""A plan this close to the fastest counts as just as fast, and the one that learns more wins."""
NEAR_FOR_A_SHORTER_WAVE = 0.98
"""Under WSP, a wave twice as long needs far more than a few percent more samples; see docs/benchmarks.md."""
SAMPLES_FOR_A_DOUBLED_WAVE = 1.1
"""With the isotropic merge, a wave twice as long needs at least this many times the samples; see docs/benchmarks.md."""
EXCHANGE_MARGIN = 1.5
"""A wave must hide an exchange this much slower than predicted: no link is busy throughout, and no two workers push at
the same moment."""
_SIMULATED_ABOVE = 0.85
_REFINED_ABOVE = 0.8
"""Shares of the best speed so far. Refining rarely makes up for more."""
_RECUT_PERCENT = 8
_MOST_TIES = 2


class Selection:
    """Has two partitioners: the `quick` one of the search, and a `fine` one that solves at more batch sizes."""

    def __init__(self, model: CostModel, quick: Partitioner, fine: Partitioner) -> None:
        self._problem, self._model, self._quick, self._fine = model.problem, model, quick, fine
        self._within = model.problem.budget.within

    def choose(
        self, bounds: Iterable[Prediction], percent: float, rivals: Sequence[Prediction] = ()
    ) -> Prediction | None:
        """`bounds` are predictions by closed forms. The choice is never slower than any of `rivals`."""
        finalists = [self._better(rival, rival.layout) for rival in rivals]
        bounds = sorted(bounds, key=speed, reverse=True)
        for bound in self._within(bounds, percent / 4):
            if speed(bound) < _SIMULATED_ABOVE * max(map(speed, finalists), default=0):
                break
            finalists.append(self._simulate(bound))
        if not finalists:
            return None
        ranked = sorted(finalists, key=speed, reverse=True)
        for finalist in self._within(ranked, percent * 3 / 4):
            if speed(finalist) < _REFINED_ABOVE * speed(ranked[0]):
                break
            finalists.append(self._refine(finalist, percent / 4))
        fastest = max(map(speed, finalists))
        floor = max((NEAR * fastest, *map(speed, rivals)))
        tied = [found for found in finalists if speed(found) >= floor]
        contenders = [min(tied, key=_complexity)]
        if self._problem.synchronous:
            return shortest_wave(self._model, self._fewest_in_flight(contenders[0], floor), floor)
        if all(pool.card.knows_cuts for pool in self._problem.pools):
            tied += [found for found in self._with_fewer_workers(bounds, tied, floor) if speed(found) >= floor]
            contenders += _simplest_with_fewer(tied, _workers(contenders[0]))
        wave_floor = max((NEAR_FOR_A_SHORTER_WAVE * fastest, *map(speed, rivals)))
        shallower = (self._fewest_in_flight(found, floor) for found in contenders)
        return min((shortest_wave(self._model, found, wave_floor, self._rebalance) for found in shallower), key=_drift)

    def _with_fewer_workers(self, ranked: list[Prediction], tied: list[Prediction], floor: float) -> list[Prediction]:
        """Simulates the best bounds with fewer workers that might be as fast. The budget may have missed them."""
        hopeful = {_workers(bound): bound for bound in reversed(ranked) if speed(bound) >= floor}
        fewer = [count for count in sorted(hopeful) if count < min(map(_workers, tied))]
        return [self._simulate(hopeful[count]) for count in fewer[:_MOST_TIES]]

    def _simulate(self, bound: Prediction) -> Prediction:
        best = self._model.predict(bound.layout)
        assert best is not None
        return self._rebalance(self._more_in_flight(best, bound))

    def _more_in_flight(self, best: Prediction, bound: Prediction) -> Prediction:
        """Stages that are nearly all busy get in each other's way, and a further minibatch in flight may help."""
        grouping, start = bound.layout.grouping, bound.layout.in_flight
        choices = self._problem.in_flight_choices(max(map(len, grouping)))
        for in_flight in range(start + 1, min(start + 4, choices.stop)):
            if speed(best) >= 0.998 * speed(bound):
                break
            best = self._better(best, self._quick.arrange(grouping, in_flight))
        return best

    def _rebalance(self, best: Prediction) -> Prediction:
        """Moves samples away from the workers that the simulation shows to wait the most."""
        waits = self._model.waits(best)
        if max(waits.values()) <= 1.02 * min(waits.values()):
            return best
        layout = self._quick.arrange(best.layout.grouping, best.layout.in_flight, waits)
        return self._better(best, layout, best.wave_length)

    def _refine(self, best: Prediction, percent: float) -> Prediction:
        best = self._finer_batches(self._any_in_flight(best, percent / 2))
        best = self._better(best, self._quick.recut(best.layout, _RECUT_PERCENT))
        return hill_climb(self._model, self._quick, best, percent)

    def _any_in_flight(self, best: Prediction, percent: float) -> Prediction:
        """Where memory is short, speed can have several peaks over the minibatches in flight, so all are tried."""
        grouping, start = best.layout.grouping, best.layout.in_flight
        choices = self._problem.in_flight_choices(max(map(len, grouping)))
        for in_flight in self._within(sorted(choices, key=lambda count: abs(count - start)), percent):
            bound = self._quick.bound(self._model, grouping, in_flight)
            if bound and speed(bound) > speed(best):
                best = self._better(best, bound.layout)
        return best

    def _finer_batches(self, best: Prediction) -> Prediction:
        layout = self._fine.arrange(best.layout.grouping, best.layout.in_flight, self._model.waits(best))
        return self._better(best, layout)

    def _better(self, best: Prediction, layout: Layout | None, wave_length: int | None = None) -> Prediction:
        found = layout and self._model.predict(layout, wave_length=wave_length)
        return found if found and speed(found) > speed(best) else best

    def _fewest_in_flight(self, best: Prediction, floor: float) -> Prediction:
        grouping = best.layout.grouping
        while (in_flight := best.layout.in_flight - 1) in self._problem.in_flight_choices(max(map(len, grouping))):
            layouts = Layout(best.layout.workers, in_flight), self._quick.arrange(grouping, in_flight)
            found = max((layout and self._model.predict(layout) for layout in layouts), key=speed)
            if found is None or speed(found) < floor:
                break
            best = found
        return best


def shortest_wave(
    model: CostModel, best: Prediction, floor: float, rebalance: Callable[[Prediction], Prediction] | None = None
) -> Prediction:
    """The shortest wave that loses no more than `floor` does against `best`, which has the longest.

    Where short waves save samples, that saving counts as speed. `rebalance` fits the batch sizes to a wave.
    """
    problem = model.problem
    lengths = problem.wave_lengths(len(best.layout.workers), best.layout.in_flight)
    margin = 1.0 if problem.synchronous else EXCHANGE_MARGIN
    per_doubling = SAMPLES_FOR_A_DOUBLED_WAVE if problem.pushes.reshapes and len(best.layout.workers) > 1 else 1.0

    def worth(found: Prediction) -> tuple[float, float]:
        """As predicted, and with a slower exchange."""
        samples: float = per_doubling ** math.log2(max(found.wave_length, 2))
        return speed(found) / samples, speed(model.varied(found, found.wave_length, margin)) / samples

    def at(length: int) -> Prediction | None:
        changes_ram = problem.saves_every_optimizer(length) != problem.saves_every_optimizer(best.wave_length)
        return model.predict(best.layout, wave_length=length) if changes_ram else model.varied(best, length)

    tolerance, shorter = floor / speed(best), lengths[: lengths.index(best.wave_length)]
    options: Iterable[tuple[Prediction, tuple[float, float]]]
    options = ((found, worth(found)) for found in map(at, shorter) if found)
    most = worth(best)
    if per_doubling > 1:  # then a shorter wave may be worth more than the longest
        options, ahead = tee(options)
        most = max((most, *(worths for _, worths in ahead)), key=sum)
    near = (found for found, worths in options if min(map(truediv, worths, most)) >= tolerance * (1 - 1e-9))
    chosen = next(near, best)
    return rebalance(chosen) if rebalance and chosen is not best else chosen


def _workers(prediction: Prediction) -> int:
    return len(prediction.layout.workers)


def _simplest_with_fewer(tied: list[Prediction], workers: int) -> list[Prediction]:
    """One for each of the smallest numbers of workers."""
    by_workers = {_workers(found): found for found in sorted(tied, key=_complexity, reverse=True)}
    return [by_workers[count] for count in sorted(by_workers)[:_MOST_TIES] if count < workers]


def _drift(prediction: Prediction) -> float:
    """Orders equally fast plans by how far their weights drift apart between merges, which costs samples.

    Twice the workers have cost about twice as much loss as a wave twice as long, and minibatches in flight little. A
    lone worker gets no credit over two, since the job would not outlast the loss of one card.
    """
    workers, wave_length = max(_workers(prediction), 2), max(prediction.wave_length, 2)
    return workers**2 * wave_length * math.pow(prediction.layout.in_flight, 0.25)


def _complexity(prediction: Prediction) -> tuple[int, int, int, float]:
    """Shallow pipelines have fresher weights, and a card that adds nothing is better left to others."""
    lengths = [len(worker.pools) for worker in prediction.layout.workers]
    return max(lengths), prediction.layout.in_flight, sum(lengths), -prediction.samples_per_second
