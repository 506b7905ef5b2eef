"""What each step of the search adds to the predicted speed of the plans."""

from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from unittest.mock import patch

from benchmarks.planner.cases import small_case
from benchmarks.planner.quality import Case, published_cases
from hetpipe_core.planner import make_plan
from hetpipe_core.planner.cost.pipeline import Workload, crowded_period, shapes_of, timing_of
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition import cp_sat
from hetpipe_core.planner.partition.dynamic_programme import CutTable
from hetpipe_core.planner.search import selection
from hetpipe_core.planner.search.groupings import Search
from hetpipe_core.planner.search.policies import largest_first

HARD_SEEDS = (16, 164)
"""Of 400 small cases, those that gain most from trying every number in flight, and from moving cards."""
STEPS = {
    "ordering unlike cards": (Search, "_reordered", lambda _: iter(())),
    "moving cards between workers": (Search, "_best_first", lambda _: iter(())),
    "more minibatches in flight after simulating": (selection.Selection, "_more_in_flight", lambda _, best, __: best),
    "batch sizes by simulated waits": (selection.Selection, "_rebalance", lambda _, best: best),
    "trying every number in flight": (selection.Selection, "_any_in_flight", lambda _, best, __: best),
    "cuts for more batch sizes": (selection.Selection, "_finer_batches", lambda _, best: best),
    "CP-SAT": (cp_sat._CutModel, "solve", lambda *_: None),
    "hill climbing": (selection, "hill_climb", lambda _, __, best, ___: best),
}


def _speeds(cases: list[Case]) -> list[float]:
    whole = {"indivisible": "microbatches would hide the differences"}
    return [make_plan(spec, cards, model.model_copy(update=whole)).samples_per_second for spec, cards, model in cases]


def _gains_of_cp_sat(case: Case) -> Iterator[float]:
    """For three pipelines of the cluster's cards, with few, nearly enough and enough minibatches in flight."""
    problem = Problem(*case)
    cards, batch = largest_first(problem), problem.spec.batch_size
    for pools in (cards[:4], cards[::4], cards[::2]):
        (shape,) = shapes_of(problem, (tuple(pools),))
        positions = problem.sizes.positions_for(len(pools), thorough=True)
        for in_flight in (2, len(pools) - 1, len(pools)):
            workload = Workload(batch, in_flight)
            known = CutTable(problem, shape, workload, positions).best_partition(cp_sat.BOTTLENECKS_TRIED)
            if known and (solved := cp_sat.best_partition(problem, shape, workload)):
                timings = (timing_of(problem, shape, batch, partition) for partition in (known, solved))
                before, after = (crowded_period(shape, timing, in_flight) for timing in timings)
                yield before / after - 1


def report(data: Path) -> Iterator[str]:
    published = [case for case in published_cases(data).values() if case[1].free == 16]
    cases = [*published, *map(small_case, HARD_SEEDS)]
    whole = _speeds(cases)
    yield f"| Without this step | Mean loss of speed in {len(cases)} jobs | Largest |\n| --- | --- | --- |"
    for name, replacement in STEPS.items():
        with patch.object(*replacement):
            losses = [1 - speed / full for speed, full in zip(_speeds(cases), whole, strict=True)]
        yield f"| {name} | {mean(losses):.1%} | {max(losses):.1%} |"
    gains = [gain for case in published if case[0].sync.mode == "wsp" for gain in _gains_of_cp_sat(case)]
    better = sum(gain > 0.001 for gain in gains)
    yield f"\nCP-SAT finds faster cuts for {better} of {len(gains)} single pipelines, by up to {max(gains):.1%}."
