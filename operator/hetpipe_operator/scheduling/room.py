"""Keeps each card's share of its node's CPU and RAM with it, so that a job which gets the card can also run on it."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import TypeVar

from hetpipe_core.formats.attempt import StageId, server_name, stages_by_name
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan
from hetpipe_core.gpus import Inventory, Node, Pod
from hetpipe_core.planner.inputs.devices import LEAST_CPU_MILLIS
from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling.tickets import Offer
from hetpipe_operator.scheduling.usage import Pool, is_device
from hetpipe_operator.scheduling.world import World

_OF_THE_CARDS = 0.9
"""The part of a node that goes with its cards. The rest is for whatever else must run there."""

Placed = TypeVar("Placed", StagePlan, ServerPlan)


def in_use(key: Key, offer: Offer, world: World) -> list[Pod]:
    """What a job cannot have of each node: what is taken, and what goes with the cards that jobs ahead of it keep."""
    with world.cluster.lock:
        kept = world.queue.kept_from(key) & (world.cluster.free_devices() - Counter(offer))
        used, nodes = world.cluster.used(), world.cluster.nodes()
    return used + _kept_with(kept, nodes, used)


def _kept_with(kept: Mapping[Pool, int], nodes: list[Node], used: list[Pod]) -> list[Pod]:
    counts, taken = Counter[str](), {pod.node: pod.requests for pod in used}
    for (name, _), count in kept.items():
        counts[name] += count
    pods = []
    for node in nodes:
        if counts[node.name]:
            left = Counter(node.allocatable) - Counter(taken.get(node.name, {}))
            requests = {
                resource: min(_share(amounts, resource, counts[node.name]) for amounts in (node.allocatable, left))
                for resource in ("cpu", "memory")
            }
            pods.append(Pod(node.name, requests))
    return pods


def _share(amounts: Mapping[str, int], resource: str, cards: int) -> int:
    all_cards = sum(count for name, count in amounts.items() if is_device(name))
    return int(_OF_THE_CARDS * amounts.get(resource, 0) * cards / max(all_cards, cards))


def fit_requests(
    plan: Plan, idle: Inventory, offered: Inventory, ram_growth: float, started: Collection[str] = ()
) -> Plan:
    """Gives each process that has not `started` that many times its RAM, and no more CPU than goes with its card.

    The planner shares a node's free CPU among the cards that are offered, and knows nothing of those that are busy.
    """
    stages = stages_by_name(plan)
    servers = {server_name(number): server for number, server in plan.servers_by_number.items()}
    scales = _cpu_scales({**stages, **servers}, started, idle, offered)

    def fitted(name: str, process: Placed) -> Placed:
        if name in started:
            return process
        spare = (process.cpu_millis - LEAST_CPU_MILLIS) * scales.get(process.node, 1)
        requests = {"cpu_millis": LEAST_CPU_MILLIS + int(spare), "ram_mib": math.floor(process.ram_mib * ram_growth)}
        return process.model_copy(update=requests)

    workers = []
    for number, worker in plan.workers_by_number.items():
        own = [fitted(str(StageId(number, index)), stage) for index, stage in enumerate(worker.stages)]
        workers.append(worker.model_copy(update={"stages": own}))
    return plan.model_copy(update={"workers": workers, "servers": [fitted(*each) for each in servers.items()]})


def _cpu_scales(
    processes: dict[str, StagePlan | ServerPlan], started: Collection[str], idle: Inventory, offered: Inventory
) -> dict[str, float]:
    """By node, the part that the new processes get of what they want beyond the least."""
    cards, taken, wishes = Counter[str](), Counter[str](), defaultdict[str, list[int]](list)
    free = Counter({host.node: host.cpu_millis for host in offered.hosts})
    for entry in idle.gpus:
        cards[entry.node] += entry.total
    for name, process in processes.items():
        if name in started:
            free[process.node] -= process.cpu_millis
        else:
            wishes[process.node].append(process.cpu_millis)
            taken[process.node] += isinstance(process, StagePlan) and process.resource is not None
    scales = {}
    for node, whole in ((host.node, host.cpu_millis) for host in idle.hosts if host.node in wishes):
        share = min(free[node], whole * taken[node] / cards[node]) if taken[node] else free[node]
        least = LEAST_CPU_MILLIS * len(wishes[node])
        scales[node] = min(1, max(0, _OF_THE_CARDS * share - least) / max(sum(wishes[node]) - least, 1))
    return scales
