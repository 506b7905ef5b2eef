"""Quick cuts by dynamic programming. The search ranks groupings with them, and they bound CP-SAT's domains."""

from typing import Any

import numpy as np

from hetpipe_core.planner.cards import Card
from hetpipe_core.planner.pipeline import Cuts, Shape, crowded_period, fit_cuts, recompute_choices, timing_of
from hetpipe_core.planner.problem import Problem
from hetpipe_core.planner.sizes import Positions, Vector


def stage_seconds(problem: Problem, card: Card, batch: int, recompute: bool) -> Vector:
    """Running sums of a stage's time for one minibatch."""
    seconds = card.seconds(batch)
    passes = seconds.forward * (1 + recompute) + seconds.backward
    return passes if problem.synchronous else passes + seconds.step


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
        """By stage: seconds from a row's position to a column's, infinite where it does not fit."""
        for stage, card in enumerate(shape.cards):
            starts = positions[:1] if stage == 0 else positions
            ends = positions[-1:] if stage == count - 1 else positions
            cost, ordered = np.full((len(starts), len(ends)), np.inf), ends > starts[:, None]
            choices = recompute_choices(problem, stage, count)
            for recompute in reversed(choices if in_flight else choices[:1]):
                fits = ordered
                if in_flight:
                    role = problem.memory.roles(count, in_flight, shape.exchanging)[stage]
                    terms = problem.memory.terms(role, recompute, batch)
                    fits = ordered & (terms.end[ends] - terms.start[starts, None] <= card.room_bytes)
                seconds = stage_seconds(problem, card, batch, recompute)
                np.subtract(seconds[ends], seconds[starts, None], out=cost, where=fits)
                self._effort.spent += 25 + cost.size // 200
            self.costs.append(cost)
        self.sends[-1] = self.crowded[-1] = np.zeros(1)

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
    """The least bottleneck. Where round trips are the limit instead, it trades some balance for shorter ones."""
    bottleneck = table.least_bottleneck()
    if bottleneck == np.inf:
        return None

    def within(limit: float) -> tuple[float, Cuts]:
        cuts = fit_cuts(problem, shape, batch, in_flight, table.quickest_within(limit))
        assert cuts is not None
        return crowded_period(shape, timing_of(problem, shape, batch, cuts), in_flight), cuts

    period, cuts = within(bottleneck)
    if period > 1.02 * bottleneck:
        return min((period, cuts), within((bottleneck + period) / 2), within(period))[1]
    return cuts


class Cutter:
    """Remembers the cuts of every shape that the search meets."""

    def __init__(self, problem: Problem, thorough: bool = False) -> None:
        self._problem, self._thorough = problem, thorough
        self._balanced: dict[Shape, tuple[int, ...]] = {}
        self._cuts: dict[tuple[Shape, int, int], Cuts | None] = {}
        self._periods: dict[tuple[Shape, int, int], tuple[float, Cuts | None]] = {}
        self._too_large: dict[tuple[Shape, int], int] = {}

    def period(self, shape: Shape, batch: int, in_flight: int) -> tuple[float, Cuts | None]:
        """The crowded period and its cuts, or infinity and None."""
        key = shape, batch, in_flight
        if key not in self._periods:
            cuts = self._near(*key)
            timing = cuts and timing_of(self._problem, shape, batch, cuts)
            self._periods[key] = (crowded_period(shape, timing, in_flight) if timing else np.inf), cuts
            self._problem.effort.spent += 10 + 2 * len(shape.cards)
        return self._periods[key]

    def _near(self, shape: Shape, batch: int, in_flight: int) -> Cuts | None:
        """Cuts hardly move with the batch size until memory binds, so those of a round size are tried first."""
        problem = self._problem
        if len(shape.cards) == 1:
            return fit_cuts(problem, shape, batch, in_flight, (0, problem.sizes.layers))
        if batch >= self._too_large.get((shape, in_flight), batch + 1):
            return None
        if cuts := self._balanced_if_best(shape, batch, in_flight):
            return cuts
        unit = 1 << max(0, batch.bit_length() - 3)
        for size in (batch - batch % unit, batch):
            key = shape, size, in_flight
            if key not in self._cuts:
                self._cuts[key] = best_of_table(problem, CutTable(problem, *key, self._positions(shape)), *key)
            cuts = self._cuts[key]
            if cuts is None:
                self._too_large[shape, in_flight] = size
                break
            if cuts == fit_cuts(problem, shape, batch, in_flight, cuts.positions):
                break
        return cuts

    def _balanced_if_best(self, shape: Shape, batch: int, in_flight: int) -> Cuts | None:
        """The cuts that are best without limits, unless memory or round trips get in their way."""
        problem = self._problem
        if shape not in self._balanced:
            table = CutTable(problem, shape, problem.spec.batch_size, None, self._positions(shape))
            self._balanced[shape] = table.quickest_within(table.least_bottleneck())
        cuts = fit_cuts(problem, shape, batch, in_flight, self._balanced[shape])
        if cuts is None or (any(cuts.recompute) and problem.spec.plan.recompute is None):
            return None
        timing = timing_of(problem, shape, batch, cuts)
        unlimited = crowded_period(shape, timing, 1000 * len(shape.cards))
        return cuts if crowded_period(shape, timing, in_flight) <= 1.1 * unlimited else None

    def _positions(self, shape: Shape) -> Positions:
        sizes = self._problem.sizes
        few = not self._thorough and 2 * len(shape.cards) <= len(sizes.search_positions)
        return sizes.search_positions if few else sizes.positions
