"""Quick cuts by dynamic programming. The search ranks groupings with them, and they bound CP-SAT's domains."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hetpipe_core.planner.cost.pipeline import Cuts, Shape, crowded_period, fit_cuts, recompute_choices, timing_of
from hetpipe_core.planner.inputs.cards import Card
from hetpipe_core.planner.inputs.memory import Role
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import Positions, Vector


def stage_seconds(problem: Problem, card: Card, batch: int, recompute: bool) -> Vector:
    """Running sums of a stage's time for one minibatch."""
    seconds = card.seconds(batch)
    passes = seconds.forward * (1 + recompute) + seconds.backward
    return passes if problem.synchronous else passes + seconds.step


def stage_costs(
    problem: Problem,
    card: Card,
    batch: int,
    role: Role | None,
    choices: tuple[bool, ...],
    starts: Positions,
    ends: Positions,
) -> Vector:
    """A stage's seconds from a row's position to a column's, and infinity where it does not fit."""
    cost, ordered = np.full((len(starts), len(ends)), np.inf), ends > starts[:, None]
    for recompute in reversed(choices if role else choices[:1]):
        fits = ordered
        if role:
            terms = problem.memory.terms(role, recompute, batch)
            fits = ordered & (terms.end[ends] - terms.start[starts, None] <= card.room_bytes)
        seconds = stage_seconds(problem, card, batch, recompute)
        np.subtract(seconds[ends] + 2 * card.pass_seconds, seconds[starts, None], out=cost, where=fits)
        problem.effort.spent += 25 + cost.size // 200
    return cost


class CutTable:
    """What each stage costs between any two of `positions`. Without `in_flight`, memory is no limit."""

    def __init__(self, problem: Problem, shape: Shape, batch: int, in_flight: int | None, positions: Positions) -> None:
        self.positions = positions
        self._effort, count = problem.effort, len(shape.cards)
        sent = (problem.sizes.crossing * batch + problem.sizes.tied)[positions]
        self.sends = [*(sent / hop.bytes_per_second for hop in shape.hops), np.zeros(len(positions))]
        self.crowded = [send * hop.crowding for send, hop in zip(self.sends, shape.hops, strict=False)]
        self.crowded.append(self.sends[-1])
        self.costs: list[Vector] = []
        for stage, card in enumerate(shape.cards):
            starts = positions[:1] if stage == 0 else positions
            ends = positions[-1:] if stage == count - 1 else positions
            role = problem.memory.roles(count, in_flight, shape.exchanging)[stage] if in_flight else None
            choices = recompute_choices(problem, stage, count)
            self.costs.append(stage_costs(problem, card, batch, role, choices, starts, ends))
        self.sends[-1] = self.crowded[-1] = np.zeros(1)

    def best(self, period: Callable[[tuple[int, ...]], float]) -> tuple[int, ...] | None:
        """The least bottleneck. Where round trips are the limit instead, it trades some balance for shorter ones."""
        bottleneck = self.least_bottleneck()
        if bottleneck == np.inf:
            return None
        balanced = self.quickest_within(bottleneck)
        slower = period(balanced)
        if slower <= 1.03 * bottleneck:
            return balanced
        return min(dict.fromkeys((balanced, self.quickest_within(slower))), key=period)

    def least_bottleneck(self) -> float:
        best = np.zeros(1)
        for cost, crowded in zip(self.costs, self.crowded, strict=True):
            best = np.maximum(np.maximum(cost, best[:, None]).min(axis=0), crowded)
            self._effort.spent += 8 + cost.size // 600
        return float(best[0])

    def quickest_within(self, bottleneck: float) -> tuple[int, ...]:
        """The cuts with the shortest round trip among those where no stage or hop exceeds `bottleneck`."""
        best, choices = np.zeros(1), []
        for cost, send, crowded in zip(self.costs, self.sends, self.crowded, strict=True):
            total = np.where(cost <= bottleneck, cost, np.inf) + best[:, None]
            choices.append(total.argmin(axis=0))
            best = np.where(crowded <= bottleneck, total.min(axis=0) + 2 * send, np.inf)
            self._effort.spent += 20 + cost.size // 200
        index, found = 0, [int(self.positions[-1])]
        for choice in reversed(choices):
            index = int(choice[index])
            found.append(int(self.positions[index]))
        return tuple(reversed(found))

    def domains(self, bottleneck: float) -> list[Positions]:
        """For each cut, the positions that it has in some solution within `bottleneck`."""
        steps = [(cost <= bottleneck) & (hop <= bottleneck) for cost, hop in zip(self.costs, self.crowded, strict=True)]
        reached: list[Any] = [np.ones(1, bool)]
        for step in steps:
            reached.append(step[reached[-1]].any(axis=0))
        for stage in reversed(range(1, len(steps))):
            reached[stage] &= steps[stage][:, reached[stage + 1]].any(axis=1)
        return [self.positions[mask] for mask in reached[1:-1]]


def best_of_table(problem: Problem, table: CutTable, shape: Shape, batch: int, in_flight: int) -> Cuts | None:
    def period(positions: tuple[int, ...]) -> float:
        cuts = fit_cuts(problem, shape, batch, in_flight, positions)
        assert cuts is not None
        return crowded_period(shape, timing_of(problem, shape, batch, cuts), in_flight)

    positions = table.best(period)
    return None if positions is None else fit_cuts(problem, shape, batch, in_flight, positions)
