"""The groupings that `auto` starts from: regular ones of each depth, on all cards and on the best of them."""

from collections.abc import Iterator
from itertools import groupby

from hetpipe_core.planner.cost.pipeline import Grouping, Workload, pattern
from hetpipe_core.planner.inputs.cards import CardModel
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.partition.card_order import best_order
from hetpipe_core.planner.search.policies import (
    LONGEST_PIPELINE,
    Devices,
    by_node,
    fastest_first,
    largest_first,
    orders,
    round_robin,
    split,
)

_MOST_PATTERNS = 4


def seeds(problem: Problem) -> Iterator[Grouping]:
    """The likelier ones come first, since the budget may end before the list does."""
    subsets, smallest = _card_subsets(problem), problem.smallest_pass if problem.splits else problem.least_batch
    for devices in subsets:
        yield from _by_memory(problem, _shortest_that_fit(problem, devices, problem.spec.batch_size))
        yield from _by_memory(problem, _shortest_that_fit(problem, devices, smallest))
    for devices in subsets:
        for length in _lengths(problem, len(devices)):
            for workers in _regular(problem, devices, length):
                yield from _by_memory(problem, workers)


def single_pipelines(problem: Problem) -> Iterator[Grouping]:
    """The last resort for a model that barely fits: as few workers as allowed, on ever more of the largest cards."""
    workers, devices = problem.spec.plan.workers or 1, largest_first(problem)[: problem.most_devices]
    for length in range(min(len(devices) // workers, problem.sizes.layers), 0, -1):
        shares = round_robin(devices[: workers * length], workers)
        yield from orders(problem, shares)
        for turn in range(1, length):
            yield tuple(sorted(tuple(worker[turn:] + worker[:turn]) for worker in shares))


def best_orders(problem: Problem, workers: int) -> Iterator[Grouping]:
    """Gives each worker an equal share of each product, in the best order and without cards that slow it."""
    devices = largest_first(problem)[: problem.most_devices]
    shares = [tuple(share) for share in round_robin(devices, workers) if share]
    longest = min(len(shares[0]), problem.sizes.layers)
    choices = problem.in_flight_choices(longest)
    for wanted in dict.fromkeys((longest, longest * 5 // 6, longest * 2 // 3, longest // 2)):
        in_flight = min(max(wanted, choices[0]), choices[-1])
        workload = Workload(problem.spec.batch_size, in_flight, problem.most_microbatches)
        most_stages = wanted if workload.microbatches > 1 else in_flight + 1
        solved: dict[object, list[int]] = {}
        grouping = []
        for share in shares:
            key = pattern(problem, share)
            if key not in solved and len(solved) < _MOST_PATTERNS:
                order = best_order(problem, share, workload, max(1, most_stages), workers)
                solved[key] = [share.index(pool) for pool in order]
            grouping.append(tuple(share[place] for place in solved.get(key, ())) or share)
        yield tuple(sorted(grouping))


def _by_memory(problem: Problem, workers: list[Devices]) -> list[Grouping]:
    """With each worker's largest card first, and with it last."""
    return list(orders(problem, workers[: problem.most_workers]))[2:]


def _card_subsets(problem: Problem) -> list[Devices]:
    """All cards; all but the slowest products; the largest; and ever fewer, in case the network is the limit."""
    most, fastest, largest = problem.most_devices, fastest_first(problem), largest_first(problem)
    if problem.spec.plan.workers and problem.spec.plan.stages_per_worker:
        most = problem.fewest_devices
    elif problem.spec.plan.stages_per_worker:
        most = min(most, problem.most_workers * problem.spec.plan.stages_per_worker)
    found = [fastest[:most], largest[:most]]
    for ranked in (fastest, largest):
        end = 0
        for _, alike in groupby(ranked, key=lambda device: problem.pools[device].card):
            end += len(list(alike))
            found.append(ranked[: min(end, most)])
    found += [fastest[: most >> halvings] for halvings in range(1, most.bit_length())]
    nodes = by_node(problem, fastest)
    found.append(max(nodes, key=lambda node: sum(problem.pools[d].card.speed(problem.spec.batch_size) for d in node)))
    found += [fastest[: problem.fewest_devices], largest[: problem.fewest_devices]]
    unique = {tuple(sorted(devices[:most])): devices[:most] for devices in reversed(found)}
    return sorted((ds for ds in unique.values() if len(ds) >= problem.fewest_devices), key=len, reverse=True)


def _lengths(problem: Problem, devices: int) -> list[int]:
    pins = problem.spec.plan
    if pins.stages_per_worker:
        return [pins.stages_per_worker]
    most = min(devices // (pins.workers or 1), problem.sizes.layers)
    needed = sum(1 for _ in _take_until_fit(problem, iter(largest_first(problem)), problem.smallest_pass))
    usual = [length for length in (1, 2, 4, 8, 3, 6, 12, 16, 24, 32) if length <= max(LONGEST_PIPELINE, 2 * needed)]
    whole = [most] if most <= max(2 * LONGEST_PIPELINE, 2 * needed) else [min(most, 2 * needed)]
    return list(dict.fromkeys([length for length in usual if length < most] + whole))


def _regular(problem: Problem, devices: Devices, length: int) -> Iterator[list[Devices]]:
    """Workers of about this length: along the nodes, across blocks of neighbouring nodes, and across all."""
    count = min(len(devices) // length, problem.most_workers)
    if not count:
        return
    if problem.spec.plan.stages_per_worker or count == problem.most_workers or length == problem.sizes.layers:
        devices = devices[: count * length]
    nodes = by_node(problem, devices)
    along = [device for node in nodes for device in node]
    yield split(along, count)
    if length == 1 or len(nodes) == 1:
        return
    yield round_robin(along, count)
    for width in {2, length}:
        blocks = [sum(nodes[first : first + width], []) for first in range(0, len(nodes), width)]  # noqa: RUF017
        if len(blocks) > 1 and all(len(block) % length == 0 for block in blocks):
            yield [worker for block in blocks for worker in round_robin(block, len(block) // length)]


def _shortest_that_fit(problem: Problem, devices: Devices, batch: int) -> list[Devices]:
    """Large cards work alone and small ones together, within their node where that is enough."""
    workers: list[Devices] = []
    spare: Devices = []
    for node in by_node(problem, devices):
        whole, rest = _fill(problem, node, batch)
        workers += round_robin(node, len(whole)) if whole and rest else whole
        spare += [] if whole else rest
    whole, rest = _fill(problem, spare, batch)
    return workers + (split(spare, len(whole)) if whole else [])


def _fill(problem: Problem, devices: Devices, batch: int) -> tuple[list[Devices], Devices]:
    workers: list[Devices] = []
    remaining = iter(devices)
    while taken := list(_take_until_fit(problem, remaining, batch)):
        if not _holds_model(problem, [problem.pools[device].card for device in taken], batch):
            return workers, taken
        workers.append(taken)
    return workers, []


def _take_until_fit(problem: Problem, devices: Iterator[int], batch: int) -> Iterator[int]:
    cards = []
    for device in devices:
        yield device
        cards.append(problem.pools[device].card)
        if _holds_model(problem, cards, batch) or len(cards) == problem.sizes.layers:
            return


def _holds_model(problem: Problem, cards: list[CardModel], batch: int) -> bool:
    """A rough test that takes layers for infinitely divisible."""
    share, stages = 0.0, len(cards)
    roles = problem.memory.roles(stages, min(stages, 4), True, stages if problem.splits else 1)
    for card, role in zip(cards, roles, strict=True):
        whole = problem.memory.device_bytes(card, role, True, batch, 0, problem.sizes.layers)
        share += card.room_bytes / max(whole, 1)
    return share >= (1 if stages == 1 else 1.1)
