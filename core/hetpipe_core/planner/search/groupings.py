"""Finds the groupings with the best closed-form speed, from regular seeds and then by local changes."""

import heapq
from collections.abc import Iterable, Iterator, Sequence

from hetpipe_core.api.job import Policy
from hetpipe_core.planner.cost.pipeline import Grouping
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction, speed
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition.partitioner import Partitioner
from hetpipe_core.planner.search.neighbours import neighbours
from hetpipe_core.planner.search.policies import policy_groupings
from hetpipe_core.planner.search.seeds import best_orders, seeds, single_pipelines
from hetpipe_core.planner.search.selection import Selection

_TRIED_ABOVE = 0.8
"""A grouping is passed over if its cards' speeds add up to less than this share of the best so far."""


class Search:
    """Keeps each grouping's bound, so that the named policies and `auto` share their work."""

    def __init__(self, problem: Problem, thorough: bool = False) -> None:
        self._problem, self._model = problem, CostModel(problem)
        self._partitioner = Partitioner(problem, digits=2, thorough=thorough)
        self._selection = Selection(self._model, self._partitioner, Partitioner(problem, digits=4, thorough=thorough))
        self._bounds: dict[Grouping, Prediction | None] = {}
        self._best_bound = 0.0
        batch = problem.spec.batch_size
        self._speeds = [max(pool.card.speed(batch), pool.card.speed(8 * batch)) for pool in problem.pools]

    def named(self, policy: Policy) -> Prediction | None:
        """The best plan under one of the paper's policies."""
        bounds = [self._bound(grouping) for grouping in dict.fromkeys(policy_groupings(self._problem, policy))]
        return self._selection.choose(filter(None, bounds), percent=4)

    def auto(self, rivals: Sequence[Prediction]) -> Prediction | None:
        """The best plan of any grouping. It gets what the named policies left of the budget, or at least half."""
        scale = max(0.5, self._problem.budget.share_left())
        self._try(seeds(self._problem), percent=20 * scale)
        self._try(self._reordered(), percent=15 * scale)
        if not self._best_bound:
            self._try(single_pipelines(self._problem), percent=30)
        self._try(self._best_first(), percent=25 * scale)
        return self._selection.choose(filter(None, self._bounds.values()), percent=20 * scale, rivals=rivals)

    def _try(self, groupings: Iterable[Grouping], percent: float) -> None:
        budget = self._problem.budget
        for grouping in budget.within(groupings, percent):
            budget.spent += 15 + 2 * len(grouping)
            if sum(self._speeds[pool] for worker in grouping for pool in worker) >= _TRIED_ABOVE * self._best_bound:
                self._bound(grouping)

    def _reordered(self) -> Iterator[Grouping]:
        """Alike workers, each with its cards in the best order. The number of workers starts from the best so far."""
        problem, best = self._problem, max(self._bounds.values(), key=speed, default=None)
        count = len(best.layout.workers) if best else problem.spec.plan.workers or 1
        for workers in dict.fromkeys((count, max(1, count // 2), count + 1, count * 2)):
            yield from best_orders(problem, workers)

    def _best_first(self) -> Iterator[Grouping]:
        """A best-first search: it takes the next neighbour of the fastest grouping that has any left."""

        def entry(number: int, grouping: Grouping) -> tuple[float, int, Iterator[Grouping]]:
            return -speed(self._bounds[grouping]), number, neighbours(self._problem, grouping)

        queue = sorted(entry(*numbered) for numbered in enumerate(self._bounds))
        while queue:
            grouping = next(queue[0][2], None)
            if grouping is None:
                heapq.heappop(queue)
            elif grouping not in self._bounds:
                yield grouping
                if grouping in self._bounds:
                    heapq.heappush(queue, entry(len(self._bounds), grouping))

    def _bound(self, grouping: Grouping) -> Prediction | None:
        """The best closed-form prediction, climbing from one minibatch in flight for each stage."""
        if grouping in self._bounds or not grouping or not self._problem.allows(grouping):
            return self._bounds.get(grouping)
        stages = max(map(len, grouping))
        choices = self._problem.in_flight_choices(stages)
        start = min(max(stages, choices[0]), choices[-1])
        best = self._partitioner.bound(self._model, grouping, start)
        if best is None and start > choices[0] and (best := self._partitioner.bound(self._model, grouping, choices[0])):
            start = choices[0]
        for direction in (1, -1):
            in_flight = start
            while best and (in_flight := in_flight + direction * max(1, in_flight // 4)) in choices:
                found = self._partitioner.bound(self._model, grouping, in_flight)
                if found is None or speed(found) < speed(best) * (1.002 if direction > 0 else 1):
                    break
                best = found
            if best and best.layout.in_flight != start:
                break
        self._bounds[grouping] = best
        self._best_bound = max(self._best_bound, speed(best))
        return best
