"""A worker's final cuts, by CP-SAT: the least time per minibatch, round trips included, that memory allows."""

from collections.abc import Sequence

import numpy as np
from ortools.sat.python import cp_model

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
from hetpipe_core.planner.cost.timing import MESSAGE_SECONDS, held
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import Positions, Vector
from hetpipe_core.planner.partition.dynamic_programme import CutTable, stage_seconds

_TICKS = 10**7
"""CP-SAT works on integers: the known period is this many."""
SOLVER_BUDGET = 0.02
"""In CP-SAT's deterministic seconds. When they run out, the best cuts so far stand."""
BOTTLENECKS_TRIED = 12
"""By the dynamic programme, before CP-SAT starts from its best cuts."""


def best_partition(problem: Problem, shape: Shape, workload: Workload) -> Partition | None:
    batch, in_flight, microbatches = workload
    if len(shape.cards) == 1:
        return fit_partition(problem, shape, workload, (0, problem.sizes.layers))
    table = CutTable(problem, shape, workload, problem.sizes.positions_for(len(shape.cards), thorough=True))
    known = table.best_partition(BOTTLENECKS_TRIED)
    if known is None or microbatches > 1:  # microbatches take one round trip and bottlenecks, which the table weighs
        return known

    def period(partition: Partition) -> float:
        return crowded_period(shape, timing_of(problem, shape, batch, partition), in_flight)

    model = _CutModel(table.domains(period(known) * (1 + 1e-9)), problem.sizes.layers)
    model.limit_time(problem, shape, workload, period(known), table.least_bottleneck())
    model.limit_memory(problem, shape, workload, table.positions)
    positions = model.solve(problem, known)
    solved = positions and fit_partition(problem, shape, workload, positions)
    return solved if solved and period(solved) < period(known) else known


class _CutModel:
    """Each cut is one true literal among its positions, so that any table over positions is a linear expression."""

    def __init__(self, inner_domains: Sequence[Positions], layers: int) -> None:
        self._model = cp_model.CpModel()
        self._domains = [np.array([0]), *inner_domains, np.array([layers])]
        self._literals = [[self._model.new_bool_var("") for _ in domain] for domain in self._domains]
        for literals in self._literals:
            self._model.add_exactly_one(literals)
        self._recomputes: dict[tuple[int, bool], cp_model.IntVar] = {}
        """By stage and by whether it recomputes: true if that is its choice."""
        self._order = order = np.arange(layers + 1.0)
        for stage in range(len(self._domains) - 1):
            self._model.add(self._at(stage + 1, order) - self._at(stage, order) >= 1)

    def _at(self, cut: int, table: Vector) -> cp_model.LinearExpr:
        values = np.rint(table[self._domains[cut]]).astype(np.int64)
        return cp_model.LinearExpr.weighted_sum(self._literals[cut], values.tolist())

    def limit_time(self, problem: Problem, shape: Shape, workload: Workload, known: float, bottleneck: float) -> None:
        """Minimise the period, which lies between the least `bottleneck` and the `known` period."""
        model, stages, tick = self._model, len(shape.cards), known / _TICKS
        most = _TICKS + 4 * stages  # with room for rounding
        period = model.new_int_var(int(bottleneck / tick), most, "period")
        sent = problem.sizes.sent_at_each(workload.batch)
        round_trip: cp_model.LinearExpr = cp_model.LinearExpr.constant(0)
        for stage in reversed(range(stages)):
            card, busy = shape.cards[stage], model.new_int_var(0, most, "busy")
            choices = recompute_choices(problem, stage, stages)
            for recompute in choices:
                chosen = self._recomputes[stage, recompute] = model.new_bool_var("")
                ticks = stage_seconds(problem, card, workload, recompute, stage == stages - 1) / tick
                takes = self._at(stage + 1, ticks + 2 * card.pass_seconds / tick) - self._at(stage, ticks)
                at_least = model.add(busy >= takes)
                if recompute:
                    at_least.only_enforce_if(chosen)
            model.add_exactly_one(self._recomputes[stage, recompute] for recompute in choices)
            model.add(period >= busy)
            transfers = cp_model.LinearExpr.constant(0)
            if stage < stages - 1:
                hop = shape.hops[stage]
                model.add(period >= self._at(stage + 1, sent / hop.bytes_per_second * hop.crowding / tick))
                transfers = self._at(stage + 1, 2 * (sent / hop.bytes_per_second + MESSAGE_SECONDS) / tick)
            later, round_trip = round_trip, model.new_int_var(0, workload.in_flight * most, "round trip")
            model.add(round_trip >= busy + transfers + later)
            model.add(held(stages, workload.in_flight)[stage] * period >= round_trip)
        model.minimize(period)

    def limit_memory(self, problem: Problem, shape: Shape, workload: Workload, positions: Positions) -> None:
        """Each start of a stage has a furthest end that fits. A few nearer ones may not, as more crosses them."""
        roles = roles_of(problem, shape, workload)
        for (stage, recompute), chosen in self._recomputes.items():
            starts, ends = self._domains[stage : stage + 2]
            table = problem.memory.most_samples_table(shape.cards[stage], roles[stage], recompute, positions)
            fits = table[np.ix_(np.searchsorted(positions, starts), np.searchsorted(positions, ends))] >= workload.batch
            furthest = np.zeros(len(self._order))
            furthest[starts] = (fits * ends).max(axis=1)
            self._model.add(self._at(stage + 1, self._order) <= self._at(stage, furthest)).only_enforce_if(chosen)
            gaps = ~fits & (starts[:, None] < ends) & (ends < furthest[starts, None])
            for row, column in np.argwhere(gaps).tolist():
                self._model.add_bool_or(~chosen, ~self._literals[stage][row], ~self._literals[stage + 1][column])

    def solve(self, problem: Problem, known: Partition) -> tuple[int, ...] | None:
        for domain, literals, position in zip(self._domains, self._literals, known.positions, strict=True):
            self._model.add_hint(literals[int(np.searchsorted(domain, position))], True)
        solver = cp_model.CpSolver()
        solver.parameters.num_workers = 1
        solver.parameters.max_deterministic_time = SOLVER_BUDGET
        solver.parameters.cp_model_presolve = False
        solver.parameters.cp_model_probing_level = 0
        solver.parameters.symmetry_level = 0
        solver.parameters.catch_sigint_signal = False
        status = solver.solve(self._model)
        problem.budget.spent += 2000 + 15 * sum(map(len, self._domains)) + int(3e6 * solver.deterministic_time)
        if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            return None
        return tuple(
            int(domain[[solver.boolean_value(literal) for literal in literals].index(True)])
            for domain, literals in zip(self._domains, self._literals, strict=True)
        )
