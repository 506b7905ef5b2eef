"""The paper's three ways to group cards into workers, extended to nodes of any size and to pinned counts."""

import math
from collections.abc import Callable, Iterable, Iterator

from hetpipe_core.api.job import Policy
from hetpipe_core.planner.cost.pipeline import Grouping
from hetpipe_core.planner.inputs.problem import Problem

Devices = list[int]
"""Each as its pool."""
LONGEST_PIPELINE = 16
"""Of the groupings that the search starts from, unless the model needs more stages."""


def by_node(problem: Problem, devices: Iterable[int]) -> list[Devices]:
    nodes: dict[int, Devices] = {}
    for device in devices:
        nodes.setdefault(problem.pools[device].node, []).append(device)
    return list(nodes.values())


def fastest_first(problem: Problem) -> Devices:
    """Alike cards stay together by node, and nodes with fast links and many cards come first."""
    batch = problem.spec.batch_size

    def rank(device: int) -> tuple[float, ...]:
        pool = problem.pools[device]
        link = problem.node_links[pool.node]
        return -pool.card.speed(batch), -pool.card.memory_mib, -link, -len(pool.resources), device

    return sorted(problem.devices, key=rank)


def largest_first(problem: Problem) -> Devices:
    return sorted(fastest_first(problem), key=lambda device: -problem.pools[device].card.memory_mib)


def split(devices: Devices, parts: int) -> list[Devices]:
    """Into runs of nearly equal length."""
    return [devices[len(devices) * part // parts : len(devices) * (part + 1) // parts] for part in range(parts)]


def round_robin(devices: Devices, workers: int) -> list[Devices]:
    return [devices[worker::workers] for worker in range(workers)]


def orders(problem: Problem, workers: list[Devices]) -> Iterator[Grouping]:
    """The first stage holds the most minibatches and the last often the most weights, so both ends get a turn."""
    rank = {device: place for place, device in enumerate(largest_first(problem))}
    for arranged in (workers, [sorted(worker, key=rank.__getitem__) for worker in workers]):
        for direction in (1, -1):
            yield tuple(sorted(tuple(worker[::direction]) for worker in arranged if worker))


def node_partition(problem: Problem, devices: Devices) -> list[Devices]:
    """No worker leaves its node. Without pins, each node is one worker."""
    pins, nodes = problem.spec.plan, by_node(problem, devices)
    if length := pins.stages_per_worker:
        return [node[at : at + length] for node in nodes for at in range(0, len(node) - length + 1, length)]
    parts = [math.ceil(len(node) / problem.sizes.layers) for node in nodes]
    for _ in range((pins.workers or 0) - sum(parts)):
        parts[max(range(len(nodes)), key=lambda index: len(nodes[index]) / (parts[index] + 1))] += 1
    return [worker for node, count in zip(nodes, parts, strict=True) for worker in split(node, count) if worker]


def equal_distribution(problem: Problem, devices: Devices) -> list[Devices]:
    """Every worker gets the same share of each node. Many nodes are first dealt into alike blocks."""
    pins, nodes = problem.spec.plan, by_node(problem, devices)
    if pins.workers or pins.stages_per_worker:
        workers = pins.workers or max(1, len(devices) // (pins.stages_per_worker or 1))
        length = min(pins.stages_per_worker or len(devices) // workers, problem.sizes.layers)
        return round_robin(_take_evenly(nodes, workers * length, workers), workers)
    models = len({problem.pools[device].card for device in devices})
    longest = min(problem.sizes.layers, LONGEST_PIPELINE)
    width = len(nodes) if len(nodes) <= longest else min(max(models, 2), longest)
    blocks = math.ceil(len(nodes) / width)
    found = []
    for block in (nodes[first::blocks] for first in range(blocks)):
        workers = min(map(len, block))
        length = min(sum(len(node) // workers for node in block), problem.sizes.layers)
        found += round_robin(_take_evenly(block, workers * length, workers), workers)
    return found


def hybrid_distribution(problem: Problem, devices: Devices) -> list[Devices]:
    """The strongest node pairs with the weakest, and so on inwards. Each pair makes two alike workers."""
    pins, batch = problem.spec.plan, problem.spec.batch_size

    def totals(node: Devices) -> tuple[float, float]:
        cards = [problem.pools[device].card for device in node]
        return sum(card.speed(batch) for card in cards), sum(card.memory_mib for card in cards)

    speed, memory = totals(devices)
    nodes = sorted(by_node(problem, devices), key=lambda node: -totals(node)[0] / speed - totals(node)[1] / memory)
    pairs = [nodes[index] + nodes[-1 - index] for index in range(len(nodes) // 2)]
    pairs += nodes[len(pairs) : len(nodes) - len(pairs)]
    if length := pins.stages_per_worker:
        whole = [(pair, len(pair) // length) for pair in pairs if len(pair) >= length]
        return [worker[:length] for pair, count in whole for worker in round_robin(pair, count)]
    found = []
    for index, pair in enumerate(pairs):
        usual = min(len(by_node(problem, pair)), *map(len, by_node(problem, pair)))
        count = len(range(index, pins.workers, len(pairs))) if pins.workers else usual
        found += round_robin(pair, max(count, math.ceil(len(pair) / problem.sizes.layers))) if count else []
    return [worker for worker in found if worker]


def _take_evenly(nodes: list[Devices], count: int, unit: int) -> Devices:
    """This many devices in order of node, taken `unit` at a time from each node in turn, remainders last."""
    turns = sorted(
        (place >= len(node) - len(node) % unit, place // unit, index, place)
        for index, node in enumerate(nodes)
        for place in range(len(node))
    )
    return [nodes[index][place] for index, place in sorted(turn[2:] for turn in turns[:count])]


POLICIES: dict[Policy, Callable[[Problem, Devices], list[Devices]]] = {
    "nodePartition": node_partition,
    "equalDistribution": equal_distribution,
    "hybridDistribution": hybrid_distribution,
}


def policy_groupings(problem: Problem, policy: Policy) -> Iterator[Grouping]:
    """On all cards, or on the fastest or the largest if the job may not take all."""
    for ranked in dict.fromkeys((tuple(fastest_first(problem)), tuple(largest_first(problem)))):
        workers = POLICIES[policy](problem, list(ranked[: problem.most_devices]))
        yield from orders(problem, workers[: problem.most_workers])
