"""A worker's final cuts, by CP-SAT: the least time per minibatch, round trips included, that memory allows."""

from collections.abc import Sequence

import numpy as np
from ortools.sat.python import cp_model

from hetpipe_core.planner.cost.pipeline import (
    MESSAGE_SECONDS,
    Cuts,
    Shape,
    crowded_period,
    fit_cuts,
    held,
    recompute_choices,
    timing_of,
)
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import Positions, Vector
from hetpipe_core.planner.partition.dynamic_programme import CutTable, best_of_table, stage_seconds

_TICKS = 10**7
"""CP-SAT works on integers: the known period, and a card's memory, are each this many."""
SOLVER_EFFORT = 0.02
"""In CP-SAT's deterministic seconds. When they run out, the best cuts so far stand."""


def exact_cuts(problem: Problem, shape: Shape, batch: int, in_flight: int) -> Cuts | None:
    if len(shape.cards) == 1:
        return fit_cuts(problem, shape, batch, in_flight, (0, problem.sizes.layers))
    table = CutTable(problem, shape, batch, in_flight, problem.sizes.positions_for(len(shape.cards), True))
    known = best_of_table(problem, table, shape, batch, in_flight)
    if known is None:
        return None

    def period(cuts: Cuts) -> float:
        return crowded_period(shape, timing_of(problem, shape, batch, cuts), in_flight)

    model = _CutModel(table.domains(period(known) * (1 + 1e-9)), problem.sizes.layers)
    model.constrain(problem, shape, batch, in_flight, period(known), table.least_bottleneck())
    positions = model.solve(problem, known)
    solved = positions and fit_cuts(problem, shape, batch, in_flight, positions)
    return solved if solved and period(solved) < period(known) else known


class _CutModel:
    """Each cut is one true literal among its positions, so that any table over positions is a linear expression."""

    def __init__(self, inner_domains: Sequence[Positions], layers: int) -> None:
        self._model = cp_model.CpModel()
        self._domains = [np.array([0]), *inner_domains, np.array([layers])]
        self._literals = [[self._model.new_bool_var("") for _ in domain] for domain in self._domains]
        for literals in self._literals:
            self._model.add_exactly_one(literals)
        order = np.arange(layers + 1.0)
        for stage in range(len(self._domains) - 1):
            self._model.add(self._at(stage + 1, order) - self._at(stage, order) >= 1)

    def _at(self, cut: int, table: Vector) -> cp_model.LinearExpr:
        values = np.rint(table[self._domains[cut]]).astype(np.int64)
        return cp_model.LinearExpr.weighted_sum(self._literals[cut], values.tolist())

    def constrain(
        self, problem: Problem, shape: Shape, batch: int, in_flight: int, known: float, bottleneck: float
    ) -> None:
        model, stages, tick = self._model, len(shape.cards), known / _TICKS
        most = _TICKS + 4 * stages  # with room for rounding
        period = model.new_int_var(int(bottleneck / tick), most, "period")
        roles = problem.memory.roles(stages, in_flight, shape.exchanging)
        sent = problem.sizes.crossing * batch + problem.sizes.tied
        round_trip: cp_model.LinearExpr = cp_model.LinearExpr.constant(0)
        for stage in reversed(range(stages)):
            card, busy = shape.cards[stage], model.new_int_var(0, most, "busy")
            choices = {flag: model.new_bool_var("") for flag in recompute_choices(problem, stage, stages)}
            model.add_exactly_one(choices.values())
            for recompute, chosen in choices.items():
                ticks = stage_seconds(problem, card, batch, recompute) / tick
                takes = model.add(
                    busy >= self._at(stage + 1, ticks + 2 * card.pass_seconds / tick) - self._at(stage, ticks)
                )
                if recompute:
                    takes.only_enforce_if(chosen)
                start, end = problem.memory.terms(roles[stage], recompute, batch)
                unit = max(card.room_bytes, float(np.abs(end).max()) / 1e6) / _TICKS
                used = self._at(stage + 1, np.ceil(end / unit)) - self._at(stage, np.floor(start / unit))
                model.add(used <= int(card.room_bytes / unit)).only_enforce_if(chosen)
            model.add(period >= busy)
            way = cp_model.LinearExpr.constant(0)
            if stage < stages - 1:
                hop = shape.hops[stage]
                model.add(period >= self._at(stage + 1, sent / hop.bytes_per_second * hop.crowding / tick))
                way = self._at(stage + 1, 2 * (sent / hop.bytes_per_second + MESSAGE_SECONDS) / tick)
            later, round_trip = round_trip, model.new_int_var(0, in_flight * most, "round trip")
            model.add(round_trip >= busy + way + later)
            model.add(held(stages, in_flight)[stage] * period >= round_trip)
        model.minimize(period)

    def solve(self, problem: Problem, known: Cuts) -> tuple[int, ...] | None:
        for domain, literals, position in zip(self._domains, self._literals, known.positions, strict=True):
            self._model.add_hint(literals[int(np.searchsorted(domain, position))], True)
        solver = cp_model.CpSolver()
        solver.parameters.num_workers = 1
        solver.parameters.max_deterministic_time = SOLVER_EFFORT
        solver.parameters.cp_model_presolve = False
        solver.parameters.cp_model_probing_level = 0
        solver.parameters.symmetry_level = 0
        solver.parameters.catch_sigint_signal = False
        status = solver.solve(self._model)
        problem.effort.spent += 2000 + 15 * sum(map(len, self._domains)) + int(3e6 * solver.deterministic_time)
        if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            return None
        return tuple(
            int(domain[[solver.boolean_value(literal) for literal in literals].index(True)])
            for domain, literals in zip(self._domains, self._literals, strict=True)
        )
