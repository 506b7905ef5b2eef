"""From a grouping to a layout: batch sizes and cuts for a number of minibatches in flight."""

from collections import Counter
from functools import cache, partial

from hetpipe_core.planner.cost.pipeline import Cuts, Grouping, Layout, Shape, Worker, shapes_of, timing_of
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition.batch_sizes import share_batches
from hetpipe_core.planner.partition.cp_sat import exact_cuts
from hetpipe_core.planner.partition.cut_cache import CutCache


class Partitioner:
    def __init__(self, problem: Problem, digits: int = 2, thorough: bool = False) -> None:
        self._problem = problem
        self._cutter = CutCache(problem, digits, thorough)
        self._exact = cache(partial(exact_cuts, problem))
        self._timing = cache(partial(timing_of, problem))
        self._last: tuple[Grouping, list[Shape]] = (), []

    def arrange(self, grouping: Grouping, in_flight: int, waits: dict[Shape, float] | None = None) -> Layout | None:
        """With quick cuts, or None if a worker does not fit. `waits` are factors by which shapes miss their bounds."""
        problem = self._problem
        if grouping is not self._last[0]:
            self._last = grouping, shapes_of(problem, grouping)
        shapes = self._last[1]
        counts = Counter(shapes)
        problem.effort.spent += 10 + 5 * len(grouping) + 2 * sum(map(len, grouping))
        batches = self._batches(counts, in_flight, waits or {})
        if batches is None:
            return None
        workers = []
        for pools, shape in zip(grouping, shapes, strict=True):
            batch = batches[shape].pop()
            cuts = self._cutter.period(shape, batch, in_flight)[1]
            if cuts is None:
                return None
            workers.append(self.worker(pools, shape, batch, cuts))
        return Layout(tuple(workers), in_flight)

    def bound(self, model: CostModel, grouping: Grouping, in_flight: int) -> Prediction | None:
        layout = self.arrange(grouping, in_flight)
        return layout and model.predict(layout, simulated=False)

    def recut(self, layout: Layout, percent: float) -> Layout:
        """With CP-SAT's cuts, for the slowest workers first and for as many as the budget covers."""
        end, found = self._problem.effort.after(percent), {}
        for worker in sorted(layout.workers, key=lambda worker: -worker.timing.least_period(layout.in_flight)):
            if self._problem.effort.spent < end or (worker.shape, worker.batch) in found:
                found[worker.shape, worker.batch] = self._exact(worker.shape, worker.batch, layout.in_flight)
        workers = (
            self.worker(w.pools, w.shape, w.batch, found.get((w.shape, w.batch)) or w.cuts) for w in layout.workers
        )
        return Layout(tuple(workers), layout.in_flight)

    def worker(self, pools: tuple[int, ...], shape: Shape, batch: int, cuts: Cuts) -> Worker:
        return Worker(pools, shape, batch, cuts, self._timing(shape, batch, cuts))

    def _batches(
        self, counts: Counter[Shape], in_flight: int, waits: dict[Shape, float]
    ) -> dict[Shape, list[int]] | None:
        problem, shapes = self._problem, list(counts)
        if problem.spec.plan.batch_by_speed is False:
            return {shape: [problem.spec.batch_size] * count for shape, count in counts.items()}

        factors = [waits.get(shape, 1.0) for shape in shapes]

        def period(group: int, batch: int) -> float:
            problem.effort.spent += 2
            return self._cutter.period(shapes[group], batch, in_flight)[0] * factors[group]

        sizes = share_batches(list(counts.values()), period, problem.spec.batch_size, problem.least_batch)
        return None if sizes is None else dict(zip(shapes, sizes, strict=True))
