"""Good cuts for any batch size from few dynamic programmes: cuts hardly move with the batch until memory binds."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from hetpipe_core.planner.cost.pipeline import Cuts, Shape, crowded_period, fit_cuts, recompute_choices, timing_of
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import Positions
from hetpipe_core.planner.partition.dynamic_programme import CutTable, best_of_table


class CutCache:
    """Solves at round batch sizes, those with `digits` significant bits. With `thorough`, over every position."""

    def __init__(self, problem: Problem, digits: int, thorough: bool) -> None:
        self._problem, self._digits, self._thorough = problem, digits, thorough
        self.period = cache(self._period)
        self._balanced = cache(self._solve_without_memory)
        self._solved = cache(self._solve)
        self._largest = cache(self._largest_batch)

    def _period(self, shape: Shape, batch: int, in_flight: int) -> tuple[float, Cuts | None]:
        """The crowded period and its cuts, or infinity and None."""
        problem = self._problem
        best: tuple[float, Cuts | None] = math.inf, None
        for positions in self._candidates(shape, batch, in_flight):
            problem.effort.spent += 10 + 2 * len(shape.cards)
            if cuts := fit_cuts(problem, shape, batch, in_flight, positions):
                period = crowded_period(shape, timing_of(problem, shape, batch, cuts), in_flight)
                best = (period, cuts) if period < best[0] else best
                if positions is self._balanced(shape, in_flight) and cuts.recompute == self._unforced(shape):
                    break
        return best

    def _candidates(self, shape: Shape, batch: int, in_flight: int) -> Iterator[tuple[int, ...]]:
        yield self._balanced(shape, in_flight)
        if len(shape.cards) > 1 and batch <= (largest := self._largest(shape, in_flight)):
            unit = 1 << max(0, batch.bit_length() - self._digits) if batch > 8 else 1
            for size in {batch - batch % unit, min(batch + -batch % unit, largest)}:
                if cuts := self._solved(shape, size, in_flight):
                    yield cuts.positions

    def _unforced(self, shape: Shape) -> tuple[bool, ...]:
        stages = len(shape.cards)
        return tuple(recompute_choices(self._problem, stage, stages)[0] for stage in range(stages))

    def _solve_without_memory(self, shape: Shape, in_flight: int) -> tuple[int, ...]:
        problem, batch = self._problem, self._problem.spec.batch_size
        if len(shape.cards) == 1:
            return 0, problem.sizes.layers
        if in_flight > len(shape.cards) + 1:
            return self._balanced(shape, len(shape.cards) + 1)

        def period(positions: tuple[int, ...]) -> float:
            timing = timing_of(problem, shape, batch, Cuts(positions, self._unforced(shape)))
            return crowded_period(shape, timing, in_flight)

        return CutTable(problem, shape, batch, None, self._positions(shape)).best(period) or ()

    def _solve(self, shape: Shape, batch: int, in_flight: int) -> Cuts | None:
        table = CutTable(self._problem, shape, batch, in_flight, self._positions(shape))
        return best_of_table(self._problem, table, shape, batch, in_flight)

    def _largest_batch(self, shape: Shape, in_flight: int) -> int:
        """Under the cuts that leave the most room."""
        problem, positions, stages = self._problem, self._positions(shape), len(shape.cards)
        best = np.full(1, 2.0**53)
        for stage, role in enumerate(problem.memory.roles(stages, in_flight, shape.exchanging)):
            starts = positions[:1] if stage == 0 else positions
            ends = positions[-1:] if stage == stages - 1 else positions
            most = np.zeros((len(starts), len(ends)))
            for recompute in recompute_choices(problem, stage, stages):
                fixed, each = (t.end[ends] - t.start[starts, None] for t in problem.memory.linear(role, recompute))
                np.maximum(most, (shape.cards[stage].room_bytes - fixed) / np.maximum(each, 1e-9), out=most)
                problem.effort.spent += 25 + most.size // 150
            best = np.minimum(most * (ends > starts[:, None]), best[:, None]).max(axis=0)
        return int(best[0])

    def _positions(self, shape: Shape) -> Positions:
        return self._problem.sizes.positions_for(len(shape.cards), self._thorough)
