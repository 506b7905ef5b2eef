"""A good partition for any batch size, from few runs of the dynamic programme.

Cuts hardly move with the batch size until memory runs short, so nearby sizes share them.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from hetpipe_core.planner.cost.pipeline import (
    Partition,
    Shape,
    Workload,
    crowded_period,
    fit_partition,
    recompute_choices,
    roles_of,
    timing_of,
)
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import Positions
from hetpipe_core.planner.partition.dynamic_programme import CutTable, stage_bounds

Timed = tuple[float, Partition | None]
"""A partition with its crowded period, or infinity and None."""
NO_FIT: Timed = math.inf, None
NEAR_FOR_FEWER_PARTS = 1.005


class CutCache:
    """Solves at round batch sizes, those with `digits` significant bits. With `thorough`, over every position."""

    def __init__(self, problem: Problem, digits: int, thorough: bool) -> None:
        self._problem, self._digits, self._thorough = problem, digits, thorough
        self.best = cache(self._best)
        self._balanced = cache(self._solve_without_memory)
        self._solved = cache(self._solve)
        self._largest = cache(self._largest_batch)

    def _best(self, shape: Shape, batch: int, in_flight: int) -> Timed:
        pinned = self._problem.spec.plan.microbatches
        if not self._problem.splits:
            return self._unsplit(shape, Workload(batch, in_flight))
        if pinned:
            return self._split(shape, Workload(batch, in_flight, pinned))
        if len(shape.cards) == 1:  # parts gain a lone stage nothing, so it takes the fewest that fit
            largest = max(1, self._largest(shape, in_flight))
            workload = Workload(batch, in_flight, math.ceil(batch / largest))
            return self._timed(shape, workload, (0, self._problem.sizes.layers))
        return self._best_split(shape, batch, in_flight)

    def _best_split(self, shape: Shape, batch: int, in_flight: int) -> Timed:
        """Small parts fill the pipeline, and large ones use a card better. Tries larger ones while they are as fast."""
        best, least = NO_FIT, math.inf
        for parts in _numbers_of_parts(batch):
            workload = Workload(batch, in_flight, parts)
            found = self._split(shape, workload) if parts > 1 else self._unsplit(shape, workload)
            least = min(least, found[0])
            if found[1] is None or found[0] > least * NEAR_FOR_FEWER_PARTS:
                break
            best = found
        return best

    def _split(self, shape: Shape, workload: Workload) -> Timed:
        """The cuts depend on the size of the parts, and hardly on their number once they fill the pipeline."""
        spec, stages, samples = self._problem.spec, len(shape.cards), workload.largest_pass
        if stages == 1:
            return self._timed(shape, workload, (0, self._problem.sizes.layers))
        for size in dict.fromkeys((samples + -samples % self._unit(samples), samples)):
            parts = workload.microbatches
            if parts >= stages and not spec.plan.microbatches:
                parts = max(stages, math.ceil(spec.batch_size / size))
            if partition := self._solved(shape, Workload(size * parts, workload.in_flight, parts)):
                return self._timed(shape, workload, partition.positions)
        return NO_FIT

    def _unsplit(self, shape: Shape, workload: Workload) -> Timed:
        batch, in_flight, _ = workload
        best = self._timed(shape, workload, self._balanced(shape, in_flight))
        if len(shape.cards) == 1 or (best[1] and best[1].recompute == self._unforced(shape)):
            return best
        largest, unit = self._largest(shape, in_flight), self._unit(batch)
        for size in {batch - batch % unit, min(batch + -batch % unit, largest)} if batch <= largest else ():
            if partition := self._solved(shape, Workload(size, in_flight)):
                best = min(best, self._timed(shape, workload, partition.positions), key=lambda timed: timed[0])
        return best

    def _timed(self, shape: Shape, workload: Workload, positions: tuple[int, ...]) -> Timed:
        problem = self._problem
        problem.budget.spent += 10 + 2 * len(shape.cards)
        partition = fit_partition(problem, shape, workload, positions)
        if partition is None:
            return NO_FIT
        timing = timing_of(problem, shape, workload.batch, partition)
        return crowded_period(shape, timing, workload.in_flight), partition

    def _unit(self, batch: int) -> int:
        """The distance between round sizes near this one."""
        return 1 << max(0, batch.bit_length() - self._digits) if batch > 8 else 1

    def _unforced(self, shape: Shape) -> tuple[bool, ...]:
        """Which stages recompute when memory is no limit."""
        stages = len(shape.cards)
        return tuple(recompute_choices(self._problem, stage, stages)[0] for stage in range(stages))

    def _solve_without_memory(self, shape: Shape, in_flight: int) -> tuple[int, ...]:
        problem, batch = self._problem, self._problem.spec.batch_size
        if len(shape.cards) == 1:
            return 0, problem.sizes.layers
        if in_flight > len(shape.cards) + 1:
            return self._balanced(shape, len(shape.cards) + 1)

        def period(positions: tuple[int, ...]) -> float:
            timing = timing_of(problem, shape, batch, Partition(positions, self._unforced(shape)))
            return crowded_period(shape, timing, in_flight)

        table = CutTable(problem, shape, Workload(batch, in_flight), self._positions(shape), ignore_memory=True)
        return table.best_positions(period) or ()

    def _solve(self, shape: Shape, workload: Workload) -> Partition | None:
        return CutTable(self._problem, shape, workload, self._positions(shape)).best_partition()

    def _largest_batch(self, shape: Shape, in_flight: int) -> int:
        """The largest unsplit minibatch, under the cuts that leave the most room."""
        problem, positions, stages = self._problem, self._positions(shape), len(shape.cards)
        best = np.full(1, 2.0**53)
        for stage, role in enumerate(roles_of(problem, shape, Workload(1, in_flight))):
            most = np.zeros((1, 1))
            for recompute in recompute_choices(problem, stage, stages):
                table = problem.memory.most_samples_table(shape.cards[stage], role, recompute, positions)
                most = np.maximum(most, table[stage_bounds(stage, stages)])
                problem.budget.spent += 25 + most.size // 150
            best = np.minimum(most, best[:, None]).max(axis=0)
        return int(best[0])

    def _positions(self, shape: Shape) -> Positions:
        return self._problem.sizes.positions_for(len(shape.cards), self._thorough)


def _numbers_of_parts(batch: int) -> Iterator[int]:
    """From one for each sample down to 1, with parts that grow by about half each time."""
    size = 1
    while size < batch:
        parts = math.ceil(batch / size)
        yield parts
        size = max(math.ceil(batch / (parts - 1)), size * 3 // 2)
    yield 1
