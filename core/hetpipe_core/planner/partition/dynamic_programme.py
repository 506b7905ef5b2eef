"""Quick cuts by dynamic programming. The search ranks groupings with them, and they bound CP-SAT's domains."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hetpipe_core.planner.cost.pipeline import (
    Partition,
    Shape,
    Workload,
    crowded_period,
    fit_partition,
    recompute_choices,
    roles_of,
    steps_in_a_pass,
    timing_of,
)
from hetpipe_core.planner.inputs.cards import CardModel
from hetpipe_core.planner.inputs.memory import StageRole
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import Positions, Vector

ANY, FIRST, LAST = slice(None), slice(1), slice(-1, None)
"""Of the positions: those at which a stage may start or end."""


def stage_seconds(problem: Problem, card: CardModel, workload: Workload, recompute: bool, is_last: bool) -> Vector:
    """Running sums of a stage's time for one forward and one backward pass."""
    seconds = card.seconds(workload.batch / workload.microbatches)
    passes = (seconds.forward * (1 + recompute) + seconds.backward) * card.cut_factor
    return passes + steps_in_a_pass(problem, card, workload.microbatches, is_last) * seconds.step


def stage_costs(
    problem: Problem,
    card: CardModel,
    workload: Workload,
    role: StageRole | None,
    choices: tuple[bool, ...],
    positions: Positions,
    rows: slice = ANY,
    columns: slice = ANY,
) -> Vector:
    """A stage's seconds from a row's position to a column's, and infinity where it does not fit."""
    starts, ends = positions[rows, None], positions[columns]
    cost = np.full((len(starts), len(ends)), np.inf)
    for recompute in reversed(choices if role else choices[:1]):
        if role:
            most_samples = problem.memory.most_samples_table(card, role, recompute, positions)
            fits = most_samples[rows, columns] >= workload.largest_pass
        else:
            fits = ends > starts
        seconds = stage_seconds(problem, card, workload, recompute, is_last=columns == LAST)
        np.subtract(seconds[ends] + 2 * card.pass_seconds, seconds[starts], out=cost, where=fits)
        problem.budget.spent += 25 + cost.size // 200
    return cost


def stage_bounds(stage: int, stages: int) -> tuple[slice, slice]:
    """The positions at which this stage may start, and those at which it may end."""
    return FIRST if stage == 0 else ANY, LAST if stage == stages - 1 else ANY


class CutTable:
    """What each stage of a worker costs between any two of `positions`."""

    def __init__(
        self, problem: Problem, shape: Shape, workload: Workload, positions: Positions, ignore_memory: bool = False
    ) -> None:
        self._problem, self._shape, self._workload = problem, shape, workload
        self.positions, stages = positions, len(shape.cards)
        sent = problem.sizes.sent_at_each(workload.batch / workload.microbatches)[positions]
        self._sends = [sent / hop.bytes_per_second for hop in shape.hops]
        self._crowded = [send * hop.crowding for send, hop in zip(self._sends, shape.hops, strict=True)]
        self._sends.append(np.zeros(1))
        self._crowded.append(np.zeros(1))
        self._costs: list[Vector] = []
        for stage, role in enumerate(roles_of(problem, shape, workload)):
            card, choices = shape.cards[stage], recompute_choices(problem, stage, stages)
            limit, bounds = None if ignore_memory else role, stage_bounds(stage, stages)
            self._costs.append(stage_costs(problem, card, workload, limit, choices, positions, *bounds))

    def best_partition(self, tries: int = 2) -> Partition | None:
        problem, shape, workload = self._problem, self._shape, self._workload

        def period(positions: tuple[int, ...]) -> float:
            partition = fit_partition(problem, shape, workload, positions)
            assert partition is not None
            return crowded_period(shape, timing_of(problem, shape, workload.batch, partition), workload.in_flight)

        positions = self.best_positions(period, tries)
        return None if positions is None else fit_partition(problem, shape, workload, positions)

    def best_positions(self, period: Callable[[tuple[int, ...]], float], tries: int = 2) -> tuple[int, ...] | None:
        """The cuts with the least bottleneck, unless round trips limit the pipeline.

        Then a slower stage may be the price of a shorter round trip, so this many bottlenecks are tried.
        """
        least = self.least_bottleneck()
        if least == np.inf:
            return None
        balanced = self._shortest_round_trip(least)
        reached = period(balanced) / self._workload.microbatches
        if reached <= 1.03 * least:
            return balanced
        others = (self._shortest_round_trip(limit) for limit in np.linspace(least, reached, tries)[1:].tolist())
        return min(dict.fromkeys((balanced, *others)), key=period)

    def least_bottleneck(self) -> float:
        best = np.zeros(1)
        for cost, crowded in zip(self._costs, self._crowded, strict=True):
            best = np.maximum(np.maximum(cost, best[:, None]).min(axis=0), crowded)
            self._problem.budget.spent += 8 + cost.size // 600
        return float(best[0])

    def _shortest_round_trip(self, bottleneck: float) -> tuple[int, ...]:
        """Among the cuts under which no stage or hop exceeds `bottleneck`."""
        best, choices = np.zeros(1), []
        for cost, send, crowded in zip(self._costs, self._sends, self._crowded, strict=True):
            total = np.where(cost <= bottleneck, cost, np.inf) + best[:, None]
            choices.append(total.argmin(axis=0))
            best = np.where(crowded <= bottleneck, total.min(axis=0) + 2 * send, np.inf)
            self._problem.budget.spent += 20 + cost.size // 200
        index, found = 0, [int(self.positions[-1])]
        for choice in reversed(choices):
            index = int(choice[index])
            found.append(int(self.positions[index]))
        return tuple(reversed(found))

    def domains(self, bottleneck: float) -> list[Positions]:
        """For each cut, the positions that it has in some solution within `bottleneck`."""
        stages = zip(self._costs, self._crowded, strict=True)
        allowed = [(cost <= bottleneck) & (hop <= bottleneck) for cost, hop in stages]
        reached: list[Any] = [np.ones(1, bool)]
        for stage_allowed in allowed:
            reached.append(stage_allowed[reached[-1]].any(axis=0))
        for stage in reversed(range(1, len(allowed))):
            reached[stage] &= allowed[stage][:, reached[stage + 1]].any(axis=1)
        return [self.positions[mask] for mask in reached[1:-1]]
