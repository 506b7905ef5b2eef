"""Finds the fastest layout: rank groupings by a bound on their speed, simulate the best, and refine the winners."""

import heapq
from collections.abc import Iterable, Iterator
from typing import TypeVar

from hetpipe_core.job import Policy
from hetpipe_core.planner.cost import CostModel, Prediction
from hetpipe_core.planner.layouts import Arranger
from hetpipe_core.planner.moves import neighbours
from hetpipe_core.planner.pipeline import Grouping, Layout
from hetpipe_core.planner.policies import policy_groupings
from hetpipe_core.planner.polish import polish
from hetpipe_core.planner.problem import Problem
from hetpipe_core.planner.seeds import dealt_in_best_order, seeds, single_pipelines

T = TypeVar("T")

NEAR = 0.99
"""A plan this close to the fastest counts as just as fast, and the simpler one wins."""


class Search:
    def __init__(self, problem: Problem, thorough: bool = False) -> None:
        self._problem = problem
        self._model = CostModel(problem)
        self._arranger = Arranger(problem, 2, thorough)
        self._finer = Arranger(problem, 4, thorough)
        self._bounds: dict[Grouping, Prediction | None] = {}
        self._best_bound = 0.0
        self._unit = int(10_000 * min(max(len(problem.devices) / 16, 1), 64) ** 0.38)
        """A hundredth of the whole budget, which grows slowly with the cluster."""
        batch = problem.spec.batch_size
        self._speeds = [max(pool.card.speed(batch), pool.card.speed(8 * batch)) for pool in problem.pools]

    def named(self, policy: Policy) -> Prediction | None:
        groupings = [g for g in dict.fromkeys(policy_groupings(self._problem, policy)) if self._bound(g)]
        return self._choose(groupings, budget=4)

    def auto(self, rivals: list[Prediction]) -> Prediction | None:
        """Never slower than any of `rivals`."""
        self._try(seeds(self._problem), budget=20)
        self._try(self._reordered(), budget=15)
        if not self._best_bound:
            self._try(single_pipelines(self._problem), budget=30)
        self._explore(budget=25)
        return self._choose([grouping for grouping, bound in self._bounds.items() if bound], 20, rivals)

    def _within(self, items: Iterable[T], budget: float) -> Iterator[T]:
        """The first item, and further ones until the budget is spent."""
        effort = self._problem.effort
        end = effort.spent + budget * self._unit
        for item in items:
            yield item
            if effort.spent >= end:
                return

    def _try(self, groupings: Iterable[Grouping], budget: float) -> None:
        for grouping in self._within(groupings, budget):
            self._bound_if_promising(grouping)

    def _bound_if_promising(self, grouping: Grouping) -> Prediction | None:
        self._problem.effort.spent += 15 + 2 * len(grouping)
        together = sum(self._speeds[pool] for worker in grouping for pool in worker)
        return self._bound(grouping) if together >= 0.8 * self._best_bound else None

    def _reordered(self) -> Iterator[Grouping]:
        """Cards dealt evenly to workers, each in its best order: first to as many workers as the best grouping has."""
        problem, best = self._problem, max(self._bounds.values(), key=_speed, default=None)
        count = len(best.layout.workers) if best else problem.spec.plan.workers or 1
        for workers in dict.fromkeys((count, max(1, count // 2), count + 1, count * 2)):
            yield from dealt_in_best_order(problem, workers)

    def _explore(self, budget: float) -> None:
        """Best first: always go on with the neighbours of the best grouping that has any left."""

        def entry(grouping: Grouping) -> tuple[float, int, Iterator[Grouping]]:
            bound = self._bounds[grouping]
            return -(bound.samples_per_second if bound else 0), next(order), neighbours(self._problem, grouping)

        order = iter(range(2**62))
        queue = sorted(map(entry, self._bounds))
        for _ in self._within(iter(lambda: bool(queue), False), budget):
            grouping = next(queue[0][2], None)
            if grouping is None:
                heapq.heappop(queue)
            elif grouping not in self._bounds:
                self._bound_if_promising(grouping)
                if grouping in self._bounds:
                    heapq.heappush(queue, entry(grouping))

    def _bound(self, grouping: Grouping) -> Prediction | None:
        """The best closed-form prediction, climbing from one minibatch in flight for each stage."""
        if grouping in self._bounds or not grouping or not self._problem.allows(grouping):
            return self._bounds.get(grouping)
        stages = max(map(len, grouping))
        choices = self._problem.in_flight_choices(stages)
        start = min(max(stages, choices[0]), choices[-1])
        best = self._estimate(grouping, start)
        if best is None and start > choices[0] and (best := self._estimate(grouping, choices[0])):
            start = choices[0]
        for direction in (1, -1):
            in_flight = start
            while best and (in_flight := in_flight + direction * max(1, in_flight // 4)) in choices:
                found = self._estimate(grouping, in_flight)
                if found is None or _speed(found) < _speed(best) * (1.002 if direction > 0 else 1):
                    break
                best = found
            if best and best.layout.in_flight != start:
                break
        self._bounds[grouping] = best
        self._best_bound = max(self._best_bound, best.samples_per_second if best else 0)
        return best

    def _estimate(self, grouping: Grouping, in_flight: int) -> Prediction | None:
        layout = self._arranger.arrange(grouping, in_flight)
        return layout and self._model.predict(layout, simulated=False)

    def _choose(self, groupings: list[Grouping], budget: float, rivals: Iterable[Prediction] = ()) -> Prediction | None:
        bounds = sorted(filter(None, map(self._bounds.get, groupings)), key=_speed, reverse=True)
        finalists = [self._better(rival, rival.layout) for rival in rivals]
        for bound in self._within(bounds, budget / 4):
            if _speed(bound) < 0.85 * max(map(_speed, finalists), default=0):
                break
            finalists.append(self._simulate(bound))
        if not finalists:
            return None
        fastest = max(map(_speed, finalists))
        for finalist in self._within(sorted(finalists, key=_speed, reverse=True), budget * 3 / 4):
            if _speed(finalist) < 0.8 * fastest:
                break
            finalists.append(self._refine(finalist, budget / 4))
        floor = max((NEAR * max(map(_speed, finalists)), *map(_speed, rivals)))
        simplest = min((found for found in finalists if _speed(found) >= floor), key=_complexity)
        simpler = [b for b in bounds if _speed(b) >= floor and _complexity(b)[:3] < _complexity(simplest)[:3]]
        for bound in self._within(sorted(simpler, key=_complexity), budget / 4):
            if _speed(found := self._simulate(bound)) >= floor:
                simplest = min(simplest, found, key=_complexity)
                break
        return self._shortest_wave(self._fewest_in_flight(simplest, floor), floor)

    def _simulate(self, bound: Prediction) -> Prediction:
        """Stages that are nearly all busy get in each other's way, and a further minibatch in flight may help."""
        best = self._model.predict(bound.layout)
        assert best is not None
        grouping = bound.layout.grouping
        choices = self._problem.in_flight_choices(max(map(len, grouping)))
        for in_flight in range(bound.layout.in_flight + 1, min(bound.layout.in_flight + 4, choices.stop)):
            if _speed(best) >= 0.998 * _speed(bound):
                break
            best = self._better(best, self._arranger.arrange(grouping, in_flight))
        waits = self._model.waits(best)
        if max(waits.values()) > 1.02 * min(waits.values()):
            best = self._better(best, self._arranger.arrange(grouping, best.layout.in_flight, waits))
        return best

    def _refine(self, best: Prediction, budget: float) -> Prediction:
        """Where memory binds, speed can have several peaks over the minibatches in flight, so all get a turn."""
        grouping, start = best.layout.grouping, best.layout.in_flight
        choices = self._problem.in_flight_choices(max(map(len, grouping)))
        for in_flight in self._within(sorted(choices, key=lambda count: abs(count - start)), budget / 2):
            bound = self._estimate(grouping, in_flight)
            if bound and _speed(bound) > _speed(best):
                best = self._better(best, bound.layout)
        best = self._better(best, self._finer.arrange(grouping, best.layout.in_flight, self._model.waits(best)))
        best = self._better(best, self._arranger.recut(best.layout, 8 * self._unit))
        return polish(self._model, self._arranger, best, int(budget * self._unit))

    def _better(self, best: Prediction, layout: Layout | None) -> Prediction:
        found = layout and self._model.predict(layout)
        return found if found and _speed(found) > _speed(best) else best

    def _fewest_in_flight(self, best: Prediction, floor: float) -> Prediction:
        grouping = best.layout.grouping
        while (in_flight := best.layout.in_flight - 1) in self._problem.in_flight_choices(max(map(len, grouping))):
            layouts = Layout(best.layout.workers, in_flight), self._arranger.arrange(grouping, in_flight)
            found = max((layout and self._model.predict(layout) for layout in layouts), key=_speed)
            if found is None or _speed(found) < floor:
                break
            best = found
        return best

    def _shortest_wave(self, best: Prediction, floor: float) -> Prediction:
        lengths = self._problem.wave_lengths(len(best.layout.workers), best.layout.in_flight)
        low = lengths[0]
        while low < best.wave_length:
            middle = (low + best.wave_length) // 2
            found = self._model.predict(best.layout, wave_length=middle)
            if found and _speed(found) >= floor:
                best = found
            else:
                low = middle + 1
        return best


def _speed(prediction: Prediction | None) -> float:
    return prediction.samples_per_second if prediction else 0.0


def _complexity(prediction: Prediction) -> tuple[int, int, int, float]:
    """Shallow pipelines learn better, and a card that adds nothing is better left to others."""
    lengths = [len(worker.pools) for worker in prediction.layout.workers]
    return max(lengths), prediction.layout.in_flight, sum(lengths), -prediction.samples_per_second
