"""Small changes to a layout, judged by the whole cost model.

Cuts and batch sizes are chosen for each worker alone. Shared links, the exchange and the waits inside a pipeline can
make a neighbouring choice faster.
"""

import math
from collections.abc import Iterator
from itertools import permutations, product

from hetpipe_core.planner.cost.pipeline import Layout, Worker, Workload, fit_partition
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition.partitioner import Partitioner

Edits = dict[int, tuple[int, tuple[int, ...]]]
"""By worker: its new batch size and cut positions."""


def hill_climb(model: CostModel, partitioner: Partitioner, best: Prediction, percent: float) -> Prediction:
    problem, seen = model.problem, {best.layout}
    end, improved = problem.budget.after(percent), True
    while improved:
        improved = False
        for in_flight, edits in _changes(problem, best.layout):
            if problem.budget.spent >= end:
                return best
            layout = _apply(problem, partitioner, best.layout, in_flight, edits)
            if layout is None or layout in seen:
                continue
            seen.add(layout)
            target = best.samples_per_second * 1.0005
            bound = model.predict(layout, simulated=False)
            if bound and bound.samples_per_second > target:
                found = model.predict(layout)
                if found and found.samples_per_second > target:
                    best, improved = found, True
                    break
    return best


def _changes(problem: Problem, layout: Layout) -> Iterator[tuple[int, Edits]]:
    workers, in_flight = layout
    alike: dict[object, list[int]] = {}
    for index, worker in enumerate(workers):
        alike.setdefault((worker.shape, worker.batch, worker.partition), []).append(index)
    groups = list(alike.values())
    groups += [[index] for group in groups if 1 < len(group) <= 4 for index in group]
    choices = problem.in_flight_choices(max(len(worker.pools) for worker in workers))
    others = [other for other in (in_flight + 1, in_flight - 1) if other in choices]
    for other in others:
        yield other, {}
    for distance in (1, 2, 3):
        for group in groups:
            for positions in _shifted(workers[group[0]].partition.positions, distance):
                yield in_flight, {index: (workers[index].batch, positions) for index in group}
        if problem.spec.plan.batch_by_speed is not False:
            step = distance * max(1, problem.spec.batch_size // 32)
            for givers, takers in permutations(groups, 2):
                edits: Edits = {}
                for giver, taker in zip(givers, takers, strict=False) if not set(givers) & set(takers) else ():
                    edits[giver] = workers[giver].batch - step, workers[giver].partition.positions
                    edits[taker] = workers[taker].batch + step, workers[taker].partition.positions
                yield in_flight, edits
    for other, group in product(others, groups):
        for positions in _shifted(workers[group[0]].partition.positions, 1):
            yield other, {index: (workers[index].batch, positions) for index in group}


def _shifted(positions: tuple[int, ...], distance: int) -> Iterator[tuple[int, ...]]:
    """One cut moved, or a run of them."""
    inner = len(positions) - 2
    for length in range(1, inner + 1):
        for first in range(1, inner - length + 2):
            for shift in (distance, -distance):
                yield tuple(at + shift * (first <= cut < first + length) for cut, at in enumerate(positions))


def _apply(problem: Problem, partitioner: Partitioner, layout: Layout, in_flight: int, edits: Edits) -> Layout | None:
    problem.budget.spent += 5 + 2 * len(layout.workers)
    workers: list[Worker] = list(layout.workers)
    for index in edits if in_flight == layout.in_flight else range(len(workers)):
        worker = workers[index]
        batch, positions = edits.get(index, (worker.batch, worker.partition.positions))
        if batch < problem.least_batch or min(positions) < 0 or max(positions) > problem.sizes.layers:
            return None
        parts = worker.partition.microbatches
        if parts > 1 and batch != worker.batch and not problem.spec.plan.microbatches:  # the parts keep their size
            parts = math.ceil(batch / worker.workload(in_flight).largest_pass)
        partition = fit_partition(problem, worker.shape, Workload(batch, in_flight, parts), positions)
        if partition is None:
            return None
        workers[index] = partitioner.worker(worker.pools, worker.shape, batch, partition)
    return Layout(tuple(workers), in_flight)
