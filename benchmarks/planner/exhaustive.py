"""The planner against brute force, which shares its cost model and none of its search."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import combinations, permutations, product
from typing import NamedTuple

from benchmarks.planner.cases import small_case
from hetpipe_core.planner import NoPlanError, make_plan
from hetpipe_core.planner.cost.pipeline import (
    Grouping,
    Layout,
    Partition,
    Shape,
    Worker,
    Workload,
    crowded_period,
    fit_partition,
    shapes_of,
    timing_of,
)
from hetpipe_core.planner.cost.timing import Timing
from hetpipe_core.planner.cost.wave_time import CostModel
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition.cp_sat import best_partition
from hetpipe_core.planner.search.policies import POLICIES


class Verdict(NamedTuple):
    seed: int
    fits: bool
    shortfall: float
    """How much slower `auto` is than the best layout, as a share of that. 1 if it missed the only plans."""
    cut_problems: int
    cut_excess: float
    """The most by which the planner's cuts were slower than the best cuts."""
    beaten_by_policy: bool = False
    over_memory: bool = False


def judge(seed: int, microbatches: bool = False) -> Verdict:
    """With `microbatches`, both the planner and brute force may also split minibatches."""
    spec, inventory, profile = small_case(seed)
    profile = profile.model_copy(update={"indivisible": None if microbatches else "the benchmark says so"})
    problem = Problem(spec, inventory, profile)
    cuts = (0, 0.0) if microbatches else _check_cuts(problem)

    def best_above(speed: float) -> float:
        speed = fastest_above(problem, speed)
        return fastest_above(problem.with_microbatches(), speed) if microbatches else speed

    try:
        plan = make_plan(spec, inventory, profile)
    except NoPlanError:
        return Verdict(seed, False, float(best_above(0.0) > 0), *cuts)
    assert plan.explanation is not None
    named = [other.samples_per_second or 0 for other in plan.explanation.alternatives if other.name in POLICIES]
    memory = {entry.node: entry.memory_mib or 0 for entry in inventory.gpus}
    return Verdict(
        seed,
        True,
        1 - plan.samples_per_second / best_above(plan.samples_per_second),
        *cuts,
        beaten_by_policy=max(named) > plan.samples_per_second * (1 + 1e-9),
        over_memory=any(stage.memory_mib > memory[stage.node] for stage in plan.stages),
    )


def all_partitions(problem: Problem, shape: Shape, batch: int, in_flight: int) -> Iterator[tuple[Partition, Timing]]:
    layers = problem.sizes.layers
    for parts in range(1, batch + 1 if problem.splits else 2):
        for inner in combinations(range(1, layers), len(shape.cards) - 1):
            if partition := fit_partition(problem, shape, Workload(batch, in_flight, parts), (0, *inner, layers)):
                yield partition, timing_of(problem, shape, batch, partition)


def all_groupings(problem: Problem) -> list[Grouping]:
    """Every subset of the cards, in every division into workers, in every order."""
    found: set[Grouping] = set()
    for count in range(1, len(problem.devices) + 1):
        for order in set(permutations(problem.devices, count)):
            for breaks in product((False, True), repeat=count - 1):
                ends = [0, *(index + 1 for index, broken in enumerate(breaks) if broken), count]
                found.add(tuple(sorted(order[ends[at] : ends[at + 1]] for at in range(len(ends) - 1))))
    return sorted(filter(problem.allows, found))


def fastest_above(problem: Problem, speed: float) -> float:
    """The best speed over all groupings, minibatches in flight, batch sizes, cuts and server placements.

    A layout is passed over only when a proven bound shows that it cannot beat `speed` or the best so far.
    """
    model, mean = CostModel(problem), problem.spec.batch_size

    @cache
    def options(shape: Shape, batch: int, in_flight: int) -> list[tuple[float, Partition, Timing]]:
        found = all_partitions(problem, shape, batch, in_flight)
        return [(timing.least_period(in_flight), cuts, timing) for cuts, timing in found]

    for grouping in all_groupings(problem):
        shapes, total = shapes_of(problem, grouping), len(grouping) * mean
        if sum(card.speed(total) for shape in shapes for card in shape.cards) <= speed:
            continue
        for in_flight in problem.in_flight_choices(max(map(len, grouping))):
            for batches in _divisions(total, len(grouping), problem.least_batch):
                choices = []
                for pools, shape, batch in zip(grouping, shapes, batches, strict=True):
                    quick = (rest for period, *rest in options(shape, batch, in_flight) if total / period > speed)
                    choices.append([Worker(pools, shape, batch, *rest) for rest in quick])
                    if not choices[-1]:
                        break
                for workers in product(*choices):
                    bound = model.predict(Layout(workers, in_flight), simulated=False)
                    if bound and bound.samples_per_second > speed:
                        found = model.predict(bound.layout)
                        speed = max(speed, found.samples_per_second if found else 0)
    return speed


def _divisions(total: int, parts: int, least: int) -> Iterator[tuple[int, ...]]:
    if parts == 1:
        yield (total,)
        return
    for first in range(least, total - least * (parts - 1) + 1):
        for rest in _divisions(total - first, parts - 1, least):
            yield first, *rest


def _check_cuts(problem: Problem) -> tuple[int, float]:
    """For one pipeline of each length, with few, enough and many minibatches in flight."""
    batch, excesses = problem.spec.batch_size, []
    for stages in range(2, min(len(problem.devices), problem.sizes.layers) + 1):
        (shape,) = shapes_of(problem, (tuple(problem.devices[:stages]),))
        for in_flight in {1, 2, stages, stages + 2}:
            periods = (crowded_period(shape, t, in_flight) for _, t in all_partitions(problem, shape, batch, in_flight))
            best, cuts = min(periods, default=math.inf), best_partition(problem, shape, Workload(batch, in_flight))
            found = crowded_period(shape, timing_of(problem, shape, batch, cuts), in_flight) if cuts else math.inf
            excesses.append(0.0 if found == best else found / best - 1)
    return len(excesses), max(excesses)


def _column(verdicts: list[Verdict]) -> dict[str, str]:
    fitting = [verdict for verdict in verdicts if verdict.fits]
    worst = max(verdicts, key=lambda verdict: verdict.shortfall)
    mean = sum(verdict.shortfall for verdict in fitting) / len(fitting)
    pipelines = sum(verdict.cut_problems for verdict in verdicts)
    excess = f"{max(verdict.cut_excess for verdict in verdicts):.4%} in {pipelines:,} pipelines"
    return {
        "seeded cases, and those with a plan": f"{len(verdicts)}, {len(fitting)}",
        "refused although a plan exists": str(sum(v.shortfall > 0 for v in verdicts if not v.fits)),
        "worst excess over the best cuts": excess if pipelines else "",
        "`auto` below the best layout: mean, worst": f"{mean:.2%}, {worst.shortfall:.2%} (seed {worst.seed})",
        "slower than a named policy": str(sum(verdict.beaten_by_policy for verdict in verdicts)),
        "above a card's memory": str(sum(verdict.over_memory for verdict in verdicts)),
    }


def report(cases: int = 120) -> Iterator[str]:
    unsplit = _column([judge(seed) for seed in range(cases)])
    few_cards = [seed for seed in range(cases // 2) if small_case(seed)[1].free <= 3]  # more would take too long
    split = _column([judge(seed, microbatches=True) for seed in few_cards])
    yield "| Check | Without microbatches | With them |\n| --- | --- | --- |"
    for row in unsplit:
        yield f"| {row} | {unsplit[row]} | {split[row]} |"
