"""From a grouping to a layout: batch sizes and cuts for a number of minibatches in flight."""

from collections import Counter
from functools import cache, partial

from hetpipe_core.planner.cost.pipeline import Grouping, Layout, Partition, Shape, Worker, shapes_of, timing_of
from hetpipe_core.planner.cost.wave_time import CostModel, Prediction
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition.batch_sizes import share_batches
from hetpipe_core.planner.partition.cp_sat import best_partition
from hetpipe_core.planner.partition.cut_cache import CutCache


class Partitioner:
    """Gives each worker of a grouping its batch size and its partition."""

    def __init__(self, problem: Problem, digits: int = 2, thorough: bool = False) -> None:
        self._problem = problem
        self._cut_cache = CutCache(problem, digits, thorough)
        self._exact = cache(partial(best_partition, problem))
        self._timing = cache(partial(timing_of, problem))
        self._last: tuple[Grouping, list[Shape]] = (), []

    def arrange(self, grouping: Grouping, in_flight: int, waits: dict[Shape, float] | None = None) -> Layout | None:
        """With quick cuts, or None if a worker does not fit. `waits` are factors by which shapes miss their bounds."""
        problem = self._problem
        if grouping is not self._last[0]:
            self._last = grouping, shapes_of(problem, grouping)
        shapes = self._last[1]
        counts = Counter(shapes)
        problem.budget.spent += 10 + 5 * len(grouping) + 2 * sum(map(len, grouping))
        batches = self._batches(counts, in_flight, waits or {})
        if batches is None:
            return None
        workers = []
        for pools, shape in zip(grouping, shapes, strict=True):
            batch = batches[shape].pop()
            _, partition = self._cut_cache.best(shape, batch, in_flight)
            if partition is None:
                return None
            workers.append(self.worker(pools, shape, batch, partition))
        return Layout(tuple(workers), in_flight)

    def bound(self, model: CostModel, grouping: Grouping, in_flight: int) -> Prediction | None:
        """The grouping's prediction by closed forms alone, which no simulation of it can beat."""
        layout = self.arrange(grouping, in_flight)
        return layout and model.predict(layout, simulated=False)

    def recut(self, layout: Layout, percent: float) -> Layout:
        """With CP-SAT's cuts, for the slowest workers first and for as many as the budget covers."""
        budget, workers = self._problem.budget, list(layout.workers)
        end, solved = budget.after(percent), set()
        periods = [worker.timing.least_period(layout.in_flight) for worker in workers]
        for index in sorted(range(len(workers)), key=lambda index: -periods[index]):
            pools, shape, batch, partition, _ = workers[index]
            key = shape, workers[index].workload(layout.in_flight)
            if budget.spent < end or key in solved:
                solved.add(key)
                workers[index] = self.worker(pools, shape, batch, self._exact(*key) or partition)
        return Layout(tuple(workers), layout.in_flight)

    def worker(self, pools: tuple[int, ...], shape: Shape, batch: int, partition: Partition) -> Worker:
        return Worker(pools, shape, batch, partition, self._timing(shape, batch, partition))

    def _batches(
        self, counts: Counter[Shape], in_flight: int, waits: dict[Shape, float]
    ) -> dict[Shape, list[int]] | None:
        problem, shapes = self._problem, list(counts)
        if problem.spec.plan.batch_by_speed is False:
            return {shape: [problem.spec.batch_size] * count for shape, count in counts.items()}

        factors = [waits.get(shape, 1.0) for shape in shapes]

        def period(group: int, batch: int) -> float:
            problem.budget.spent += 2
            return self._cut_cache.best(shapes[group], batch, in_flight)[0] * factors[group]

        sizes = share_batches(list(counts.values()), period, problem.spec.batch_size, problem.least_batch)
        return None if sizes is None else dict(zip(shapes, sizes, strict=True))
