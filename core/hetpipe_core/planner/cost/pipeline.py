"""A worker as the planner sees it: its cards and links, its partition of the model, and what these cost."""

import math
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from hetpipe_core.planner.cost.timing import Timing
from hetpipe_core.planner.inputs.cards import PASS_SECONDS, CardModel
from hetpipe_core.planner.inputs.memory import StageRole
from hetpipe_core.planner.inputs.problem import Problem

Grouping = tuple[tuple[int, ...], ...]
"""Workers, each as the pools of its stages."""


class Hop(NamedTuple):
    """The link from one stage to the next."""

    bytes_per_second: float
    crowding: float
    """How many times slower it is when every hop over the same nodes' links is busy."""


class Shape(NamedTuple):
    """All of a worker's place in the job that its partition depends on. Workers of one shape get the same one."""

    cards: tuple[CardModel, ...]
    hops: tuple[Hop, ...]
    exchanging: bool
    minibatches_per_step: int
    """Set only while microbatches are considered."""
    nodes: tuple[tuple[int, float], ...]
    """Set only for a model with tied weights. For each stage: the first stage on its node, and that node's link."""


class Workload(NamedTuple):
    """How a worker's samples go through its pipeline."""

    batch: int
    in_flight: int
    microbatches: int = 1

    @property
    def largest_pass(self) -> int:
        return math.ceil(self.batch / self.microbatches)


class Partition(NamedTuple):
    """How a worker divides the model into stages, and a minibatch into microbatches."""

    positions: tuple[int, ...]
    """From 0 to the number of layers. Stage s lies between entries s and s + 1."""
    recompute: tuple[bool, ...]
    microbatches: int = 1


class Worker(NamedTuple):
    pools: tuple[int, ...]
    shape: Shape
    batch: int
    partition: Partition
    timing: Timing

    def workload(self, in_flight: int) -> Workload:
        return Workload(self.batch, in_flight, self.partition.microbatches)


class Layout(NamedTuple):
    """A candidate plan, but for its servers and the length of its waves."""

    workers: tuple[Worker, ...]
    in_flight: int

    @property
    def grouping(self) -> Grouping:
        return tuple(worker.pools for worker in self.workers)


def pattern(problem: Problem, worker: tuple[int, ...]) -> tuple[tuple[CardModel, ...], tuple[int, ...]]:
    """A worker's cards, and which of them share a node. Workers of one pattern are interchangeable."""
    nodes = [problem.pools[pool].node for pool in worker]
    return tuple(problem.pools[pool].card for pool in worker), tuple(map(nodes.index, nodes))


def shapes_of(problem: Problem, grouping: Grouping) -> list[Shape]:
    paths = [[problem.pools[pool].node for pool in worker] for worker in grouping]
    crossings = Counter(node for path in paths for ends in pairwise(path) if ends[0] != ends[1] for node in ends)
    links, minibatches_per_step = problem.node_links, 1
    if problem.synchronous and problem.splits:
        minibatches_per_step = problem.wave_lengths(len(grouping), 1)[-1]

    def hop(source: int, target: int) -> Hop:
        if source == target:
            return Hop(problem.within_node, 1)
        alone = min(links[source], links[target])
        return Hop(alone, max(alone * crossings[node] / links[node] for node in (source, target)))

    return [
        Shape(
            cards=tuple(problem.pools[pool].card for pool in worker),
            hops=tuple(hop(*ends) for ends in pairwise(path)),
            exchanging=len(grouping) > 1,
            minibatches_per_step=minibatches_per_step,
            nodes=tuple((path.index(node), links[node]) for node in path) if problem.sizes.ties else (),
        )
        for worker, path in zip(grouping, paths, strict=True)
    ]


def steps_in_a_pass(problem: Problem, card: CardModel, microbatches: int, is_last: bool) -> float:
    """The optimizer steps that follow each backward pass, where stashing the weights counts as part of one."""
    if problem.synchronous or microbatches > 1:
        return 0.0
    return 1.0 if is_last or problem.spec.plan.in_flight == 1 else 1 + card.stash_share


def timing_of(problem: Problem, shape: Shape, batch: int, partition: Partition) -> Timing:
    problem.budget.spent += 4 * len(shape.cards)
    positions, recomputes, microbatches = partition
    samples, layers = batch / microbatches, positions[-1]
    forwards, backwards, steps = [], [], []
    for card, (start, end), recompute in zip(shape.cards, pairwise(positions), recomputes, strict=True):
        seconds, factor = card.seconds(samples), card.cut_factor if shape.hops else 1.0
        forward = factor * (seconds.forward.item(end) - seconds.forward.item(start))
        backward = factor * (seconds.backward.item(end) - seconds.backward.item(start)) + recompute * forward
        step = seconds.step.item(end) - seconds.step.item(start)
        forwards.append(forward + card.pass_seconds)
        backwards.append(
            backward + card.pass_seconds + steps_in_a_pass(problem, card, microbatches, end == layers) * step
        )
        steps.append(step + PASS_SECONDS * card.slowdown)
    hops = zip(positions[1:], shape.hops, strict=False)
    timing = Timing(
        forward=tuple(forwards),
        backward=tuple(backwards),
        send=tuple(problem.sizes.sent(position, samples) / hop.bytes_per_second for position, hop in hops),
        step=max(steps) if problem.synchronous else 0.0,
        microbatches=microbatches,
        updates=() if problem.synchronous or microbatches == 1 else tuple(steps),
        minibatches_per_step=shape.minibatches_per_step,
        jitter=max(card.jitter for card in shape.cards),
    )
    return _with_ties(problem, shape, positions, timing) if shape.nodes else timing


def _with_ties(problem: Problem, shape: Shape, positions: tuple[int, ...], timing: Timing) -> Timing:
    """A tied weight travels while the stages before its reader compute, and its gradient likewise."""
    longest = wait = 0.0
    for (owner, reader), size in problem.sizes.tie_transfers(positions).items():
        (source, source_link), (target, target_link) = shape.nodes[owner], shape.nodes[reader]
        seconds = size / (problem.within_node if source == target else min(source_link, target_link))
        beside = seconds - sum(timing.send[owner:reader])
        late = [max(0.0, beside - sum(passes[owner:reader])) for passes in (timing.forward, timing.backward)]
        longest, wait = max(longest, seconds), max(wait, sum(late))
    return timing._replace(tie_send=0.0 if problem.synchronous else longest, tie_wait=wait)


def crowded_period(shape: Shape, timing: Timing, in_flight: int) -> float:
    """What a partition minimises: the least time per minibatch when each hop gets an equal share of its links."""
    crowded = (timing.microbatches * send * hop.crowding for send, hop in zip(timing.send, shape.hops, strict=True))
    return max((timing.least_period(in_flight), *crowded))


def recompute_choices(problem: Problem, stage: int, stages: int) -> tuple[bool, ...]:
    """In order of preference."""
    if stage == stages - 1:
        return (False,)
    return (False, True) if problem.spec.plan.recompute is None else (problem.spec.plan.recompute,)


def roles_of(problem: Problem, shape: Shape, workload: Workload) -> list[StageRole]:
    stages, parts = len(shape.cards), 1
    if workload.microbatches > 1:  # beyond one for each stage, further parts change nothing
        parts = min(workload.microbatches * shape.minibatches_per_step, stages + 1)
    return problem.memory.roles(stages, workload.in_flight, shape.exchanging, parts)


def fit_partition(problem: Problem, shape: Shape, workload: Workload, positions: tuple[int, ...]) -> Partition | None:
    """These cuts, recomputing only where a stage must. None if a stage is empty or too large."""
    problem.budget.spent += 3 * len(shape.cards)
    stages, samples, flags = len(shape.cards), workload.largest_pass, []
    for stage, role in enumerate(roles_of(problem, shape, workload)):
        start, end = positions[stage : stage + 2]
        if start >= end:
            return None
        for recompute in recompute_choices(problem, stage, stages):
            if samples <= problem.memory.most_samples(shape.cards[stage], role, recompute, start, end):
                flags.append(recompute)
                break
        else:
            return None
    return Partition(positions, tuple(flags), workload.microbatches)


def device_bytes(problem: Problem, worker: Worker, in_flight: int, is_first: bool) -> list[float]:
    """The peak of each stage's tensors. Only the first worker keeps the weights' moving average."""
    workload, partition, found = worker.workload(in_flight), worker.partition, []
    for stage, role in enumerate(roles_of(problem, worker.shape, workload)):
        if not is_first:
            role = role._replace(copies=role.copies - problem.memory.ema_copies)
        card, recompute = worker.shape.cards[stage], partition.recompute[stage]
        start, end = partition.positions[stage : stage + 2]
        found.append(problem.memory.device_bytes(card, role, recompute, workload.largest_pass, start, end))
    return found


def ram_bytes(problem: Problem, worker: Worker, in_flight: int, is_first: bool, all_save: bool) -> list[float]:
    """The RAM of each stage's pod. The first worker saves checkpoints, and the others only with `all_save`."""
    in_ram = [card.uses_ram for card in worker.shape.cards]
    tensors = device_bytes(problem, worker, in_flight, is_first) if any(in_ram) else [0.0] * len(in_ram)
    return [
        problem.ram.of_stage(start, end, worker.shape.exchanging, tensors[stage] * in_ram[stage], is_first or all_save)
        for stage, (start, end) in enumerate(pairwise(worker.partition.positions))
    ]
