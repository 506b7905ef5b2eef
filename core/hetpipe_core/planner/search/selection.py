"""Chooses among the most promising layouts: simulates them, refines the fastest, and takes the simplest."""

from collections.abc import Iterable, Sequence

from hetpipe_core.planner.cost.pipeline import Layout
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction, speed
from hetpipe_core.planner.partition.partitioner import Partitioner
from hetpipe_core.planner.search.hill_climbing import hill_climb

NEAR = 0.99
"""A plan this close to the fastest counts as just as fast, and the simpler one wins."""
NEAR_FOR_A_SHORTER_WAVE = 0.98
"""Under WSP, a wave twice as long needs far more than a few percent more samples; see docs/benchmarks.md."""
EXCHANGE_MARGIN = 1.5
"""A wave must hide an exchange this much slower than predicted: no link is busy throughout, and no two workers push at
the same moment."""
_SIMULATED_ABOVE = 0.85
_REFINED_ABOVE = 0.8
"""Shares of the best speed so far. Refining rarely makes up for more."""
_RECUT_PERCENT = 8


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
        for bound in self._within(sorted(bounds, key=speed, reverse=True), percent / 4):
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
        simplest = min((found for found in finalists if speed(found) >= floor), key=_complexity)
        simplest = self._fewest_in_flight(simplest, floor)
        if not self._problem.synchronous:
            floor = max((NEAR_FOR_A_SHORTER_WAVE * fastest, *map(speed, rivals)))
        return self._shortest_wave(simplest, floor)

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
        return self._better(best, self._quick.arrange(best.layout.grouping, best.layout.in_flight, waits))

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

    def _better(self, best: Prediction, layout: Layout | None) -> Prediction:
        found = layout and self._model.predict(layout)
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

    def _shortest_wave(self, best: Prediction, floor: float) -> Prediction:
        lengths = self._problem.wave_lengths(len(best.layout.workers), best.layout.in_flight)
        low, margin = lengths[0], 1.0 if self._problem.synchronous else EXCHANGE_MARGIN
        cautious_floor = self._model.with_slower_exchange(best, margin) * floor / speed(best)
        while low < best.wave_length:
            middle = (low + best.wave_length) // 2
            found = self._model.predict(best.layout, wave_length=middle)
            if found and speed(found) >= floor and self._model.with_slower_exchange(found, margin) >= cautious_floor:
                best = found
            else:
                low = middle + 1
        return best


def _complexity(prediction: Prediction) -> tuple[int, int, int, float]:
    """Shallow pipelines learn better, and a card that adds nothing is better left to others."""
    lengths = [len(worker.pools) for worker in prediction.layout.workers]
    return max(lengths), prediction.layout.in_flight, sum(lengths), -prediction.samples_per_second
