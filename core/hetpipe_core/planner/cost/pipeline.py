"""A worker as the planner sees it, and closed-form lower bounds on its time."""

import math
from collections import Counter
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from hetpipe_core.planner.inputs.cards import Card
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.wsp.rules import Rules

MESSAGE_SECONDS = 0.0005
"""The delay of any message, beside the time that its bytes take."""

Grouping = tuple[tuple[int, ...], ...]
"""Workers, each as the pools of its stages."""


class Hop(NamedTuple):
    """The way from one stage to the next."""

    bytes_per_second: float
    crowding: float
    """How many times slower it is when every hop over the same nodes' links is busy."""


class Shape(NamedTuple):
    """All that a worker's cuts depend on. Workers of one shape get the same cuts."""

    cards: tuple[Card, ...]
    hops: tuple[Hop, ...]
    exchanging: bool


class Cuts(NamedTuple):
    positions: tuple[int, ...]
    """From 0 to the number of layers. Stage s lies between entries s and s + 1."""
    recompute: tuple[bool, ...]


class Timing(NamedTuple):
    """Seconds for one minibatch."""

    forward: tuple[float, ...]
    backward: tuple[float, ...]
    send: tuple[float, ...]
    step: float = 0.0
    """Once a wave, on the slowest stage: the optimizer step in synchronous mode. Under WSP, where each backward pass
    includes its own step, making the push and taking in the pull cost about one more."""

    def round_trips(self) -> list[float]:
        """For each stage: from the start of a forward pass to the end of its backward pass, in an empty pipeline."""
        trips = [self.forward[-1] + self.backward[-1]]
        for stage in reversed(range(len(self.send))):
            way = 2 * (self.send[stage] + MESSAGE_SECONDS)
            trips.append(trips[-1] + way + self.forward[stage] + self.backward[stage])
        return trips[::-1]

    def least_period(self, in_flight: int) -> float:
        """The time per minibatch: the slowest stage or hop, or a round trip over the minibatches that share it."""
        trips = zip(self.round_trips(), held(len(self.forward), in_flight), strict=True)
        return max(self.slowest_stage(), *self.send, *(trip / count for trip, count in trips))

    def least_drain(self, in_flight: int, minibatches: int) -> float:
        """The time for this many minibatches, from an empty pipeline to an empty one."""
        trips = self.round_trips()
        bounds = [trips[0] + (minibatches - 1) * max((*self.send, *self.forward, *self.backward))]
        for stage, count in enumerate(held(len(trips), in_flight)):
            busy = minibatches * (self.forward[stage] + self.backward[stage])
            bounds.append(trips[0] - trips[stage] + max(busy, math.ceil(minibatches / count) * trips[stage]))
        return max(bounds)

    def slowest_stage(self) -> float:
        return max(map(sum, zip(self.forward, self.backward, strict=True)))


class Worker(NamedTuple):
    pools: tuple[int, ...]
    shape: Shape
    batch: int
    cuts: Cuts
    timing: Timing


class Layout(NamedTuple):
    workers: tuple[Worker, ...]
    in_flight: int

    @property
    def grouping(self) -> Grouping:
        return tuple(worker.pools for worker in self.workers)


@lru_cache(maxsize=4096)
def held(stages: int, in_flight: int) -> tuple[int, ...]:
    return tuple(Rules(in_flight, in_flight).held(stage, stages) for stage in range(stages))


def pattern(problem: Problem, worker: tuple[int, ...]) -> tuple[tuple[Card, ...], tuple[int, ...]]:
    """A worker's cards, and which of them share a node. Workers of one pattern are interchangeable."""
    nodes = [problem.pools[pool].node for pool in worker]
    return tuple(problem.pools[pool].card for pool in worker), tuple(map(nodes.index, nodes))


def shapes_of(problem: Problem, grouping: Grouping) -> list[Shape]:
    paths = [[problem.pools[pool].node for pool in worker] for worker in grouping]
    crossings = Counter(node for path in paths for ends in pairwise(path) if ends[0] != ends[1] for node in ends)

    def hop(source: int, target: int) -> Hop:
        if source == target:
            return Hop(problem.within_node, 1)
        alone = min(problem.node_links[source], problem.node_links[target])
        return Hop(alone, max(alone * crossings[node] / problem.node_links[node] for node in (source, target)))

    return [
        Shape(
            tuple(problem.pools[pool].card for pool in worker),
            tuple(hop(*ends) for ends in pairwise(path)),
            len(grouping) > 1,
        )
        for worker, path in zip(grouping, paths, strict=True)
    ]


def timing_of(problem: Problem, shape: Shape, batch: int, cuts: Cuts) -> Timing:
    problem.effort.spent += 4 * len(shape.cards)
    forwards, backwards, steps = [], [], []
    for card, (start, end), recompute in zip(shape.cards, pairwise(cuts.positions), cuts.recompute, strict=True):
        seconds = card.seconds(batch)
        forward = seconds.forward.item(end) - seconds.forward.item(start)
        backward = seconds.backward.item(end) - seconds.backward.item(start) + recompute * forward
        step = seconds.step.item(end) - seconds.step.item(start)
        forwards.append(forward + card.pass_seconds)
        backwards.append(backward + card.pass_seconds + (0 if problem.synchronous else step))
        steps.append(step + card.pass_seconds)
    sends = tuple(
        problem.sizes.sent(position, batch) / hop.bytes_per_second
        for position, hop in zip(cuts.positions[1:], shape.hops, strict=False)
    )
    return Timing(
        tuple(forwards), tuple(backwards), sends, max(steps) if problem.synchronous or shape.exchanging else 0.0
    )


def crowded_period(shape: Shape, timing: Timing, in_flight: int) -> float:
    """What cuts minimise: the least time per minibatch when each hop gets an equal share of its nodes' links."""
    crowded = (send * hop.crowding for send, hop in zip(timing.send, shape.hops, strict=True))
    return max((timing.least_period(in_flight), *crowded))


def recompute_choices(problem: Problem, stage: int, stages: int) -> tuple[bool, ...]:
    """In order of preference."""
    if stage == stages - 1:
        return (False,)
    return (False, True) if problem.spec.plan.recompute is None else (problem.spec.plan.recompute,)


def fit_cuts(problem: Problem, shape: Shape, batch: int, in_flight: int, positions: tuple[int, ...]) -> Cuts | None:
    """These cuts, recomputing only where a stage must. None if a stage is empty or too large."""
    problem.effort.spent += 3 * len(shape.cards)
    stages, flags = len(shape.cards), []
    for stage, role in enumerate(problem.memory.roles(stages, in_flight, shape.exchanging)):
        start, end = positions[stage : stage + 2]
        if start >= end:
            return None
        for recompute in recompute_choices(problem, stage, stages):
            if problem.memory.device_bytes(role, recompute, batch, start, end) <= shape.cards[stage].room_bytes:
                flags.append(recompute)
                break
        else:
            return None
    return Cuts(positions, tuple(flags))


def device_bytes(problem: Problem, worker: Worker, in_flight: int) -> list[float]:
    """The peak of each stage's tensors."""
    roles = problem.memory.roles(len(worker.pools), in_flight, worker.shape.exchanging)
    return [
        problem.memory.device_bytes(role, recompute, worker.batch, *ends)
        for role, recompute, ends in zip(roles, worker.cuts.recompute, pairwise(worker.cuts.positions), strict=True)
    ]
