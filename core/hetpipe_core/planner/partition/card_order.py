"""The best order of unlike cards in a pipeline, and which of them to leave out.

A dynamic programme over how many cards of each pool the stages so far have taken. It matters when memory is tight:
early stages hold the most minibatches, and a heavy layer needs a large card wherever it lies.
"""

import math
from collections import Counter
from itertools import product

import numpy as np

from hetpipe_core.planner.cost.pipeline import Workload, recompute_choices
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import Vector
from hetpipe_core.planner.partition.dynamic_programme import stage_costs

MOST_STATES = 1300
State = tuple[int, ...]
"""The cards taken from each pool."""


def best_order(
    problem: Problem, cards: tuple[int, ...], workload: Workload, most_stages: int, workers: int
) -> tuple[int, ...]:
    """Some of these cards, ordered for the least bottleneck. Empty if none fit, or there are too many ways to order."""
    counts = Counter(cards)
    if len(counts) < 2 or math.prod(count + 1 for count in counts.values()) > MOST_STATES:
        return ()
    return _Orders(problem, counts, workload, most_stages, workers).best()


class _Orders:
    def __init__(
        self, problem: Problem, counts: Counter[int], workload: Workload, most_stages: int, workers: int
    ) -> None:
        self._problem, self._pools, self._workload = problem, list(counts), workload
        self._longest = min(counts.total(), problem.sizes.layers, problem.spec.plan.stages_per_worker or most_stages)
        self._roles = problem.memory.roles(self._longest, workload.in_flight, workers > 1, workload.microbatches)
        self._positions = problem.sizes.positions_for(self._longest)
        self._levels: list[list[State]] = [[] for _ in range(counts.total() + 1)]
        for state in product(*(range(count + 1) for count in counts.values())):
            self._levels[sum(state)].append(state)
        sent = problem.sizes.sent_at_each(workload.batch / workload.microbatches)[self._positions]
        nodes = [problem.pools[pool].node for pool in self._pools]
        links = [problem.node_links[node] / (2 * workers) for node in nodes]  # a node's link serves two hops a worker
        self._hops = np.array(
            [
                [sent / (problem.within_node if a == b else min(x, y)) for b, y in zip(nodes, links, strict=True)]
                for a, x in zip(nodes, links, strict=True)
            ]
        )
        self._reached: dict[State, Vector] = {}
        """By the pool of the latest stage and the position where it ends: the least bottleneck so far."""

    def best(self) -> tuple[int, ...]:
        start = np.full((len(self._pools), len(self._positions)), np.inf)
        start[:, 0] = 0
        self._reached[self._levels[0][0]] = start
        shortest = self._problem.spec.plan.stages_per_worker or 1
        last = [self._costs(self._longest - 1, pool)[:, -1] for pool in range(len(self._pools))]
        endings = []
        for stage in range(self._longest):
            states = self._levels[stage]
            arrived = np.maximum(np.array([self._reached[s] for s in states])[:, :, None], self._hops).min(axis=1)
            for state in self._levels[stage + 1]:
                self._reached[state] = np.full_like(start, np.inf)
            for pool in range(len(self._pools)):
                rows = [row for row, state in enumerate(states) if _plus(state, pool, 1) in self._reached]
                if rows and stage + 1 >= shortest:
                    finished = np.maximum(arrived[rows, pool], last[pool])
                    row, position = np.unravel_index(finished.argmin(), finished.shape)
                    endings.append((finished[row, position], stage, states[rows[row]], pool, int(position)))
                if rows and stage + 1 < self._longest:
                    extended = np.maximum(arrived[rows, pool, :, None], self._costs(stage, pool)).min(axis=1)
                    for row, bottlenecks in zip(rows, extended, strict=True):
                        self._reached[_plus(states[row], pool, 1)][pool] = bottlenecks
                    self._problem.budget.spent += 30 + len(rows) * (6 + len(self._positions) ** 2 // 500)
        bottleneck, _, state, pool, position = min(endings, default=(np.inf, 0, (), 0, 0))
        return () if bottleneck == np.inf else self._trace(bottleneck, state, pool, position)

    def _trace(self, bottleneck: float, state: State, pool: int, position: int) -> tuple[int, ...]:
        """Back from the last stage, staying on one node where that is as good."""
        order = [pool]
        while any(state):
            within = np.maximum(self._reached[state][:, position], self._hops[:, pool, position]) <= bottleneck
            pool = pool if within[pool] else int(within.argmax())
            state = _plus(state, pool, -1)
            arrived = np.maximum(self._reached[state], self._hops[:, pool]).min(axis=0)
            position = int(np.maximum(arrived, self._costs(sum(state), pool)[:, position]).argmin())
            order.append(pool)
        return tuple(self._pools[pool] for pool in reversed(order))

    def _costs(self, stage: int, pool: int) -> Vector:
        card = self._problem.pools[self._pools[pool]].card
        choices = recompute_choices(self._problem, stage, self._longest)
        return stage_costs(self._problem, card, self._workload, self._roles[stage], choices, self._positions)


def _plus(state: State, pool: int, change: int) -> State:
    return (*state[:pool], state[pool] + change, *state[pool + 1 :])
