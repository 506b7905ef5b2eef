"""The devices that a job can use, and why it cannot use the others."""

import math
from collections import Counter
from typing import NamedTuple

from hetpipe_core.api.job import JobSpec
from hetpipe_core.gpus import Gpus, Host, Inventory
from hetpipe_core.gpus.scheduling import Template
from hetpipe_core.gpus.specifications import look_up
from hetpipe_core.planner.inputs.cards import CardCatalogue, CardModel
from hetpipe_core.planner.inputs.sizes import MIB

LEAST_CPU_MILLIS = 50


class Pool(NamedTuple):
    """The alike devices of one node."""

    node: int
    card: CardModel
    resources: list[str | None]
    """One for each device."""


class TemplateRequests(NamedTuple):
    """A pod's requests under a pod template, whose own requests replace the plan's and whose sidecars add to them."""

    template: Template

    def ram(self, planned: float) -> float:
        return self.template.main_requests.get("memory", planned) + self.template.other_requests.get("memory", 0)

    def cpu_millis(self, planned: int) -> int:
        return self.template.main_requests.get("cpu", planned) + self.template.other_requests.get("cpu", 0)


class NodeRoom(NamedTuple):
    """How many stages a node could take, were each as small as can be."""

    stages: int
    lack: str
    """Why it cannot take more."""


class UnusableCards(NamedTuple):
    """Free cards that the job cannot use."""

    entry: Gpus
    cards: int
    reason: str


def node_room(host: Host, requests: TemplateRequests, least_ram: float) -> NodeRoom:
    if not host.takes_stages:
        return NodeRoom(0, f"{host.node} takes no stages")
    ram, cpu_millis = requests.ram(least_ram), requests.cpu_millis(LEAST_CPU_MILLIS)
    by_ram = NodeRoom(
        int(host.ram_mib * MIB // max(ram, 1)),
        f"{host.node} has {host.ram_mib:,} MiB of RAM free, and each stage needs {math.ceil(ram / MIB):,} or more",
    )
    by_cpu = NodeRoom(
        host.cpu_millis // max(cpu_millis, 1),
        f"{host.node} has {host.cpu_millis:,}m of CPU free, and each stage needs {cpu_millis:,}m",
    )
    return min(by_ram, by_cpu, NodeRoom(host.pods, f"{host.node} has room for only {host.pods} more pods"))


def with_precision(spec: JobSpec, inventory: Inventory) -> tuple[list[Gpus], list[UnusableCards]]:
    """The free cards that have the job's precision, and those that lack it. An unknown card is taken to have it."""
    usable, left_out = [], []
    for entry in (entry for entry in inventory.gpus if entry.free):
        known = look_up(entry.product)
        if spec.devices.kind == "gpu" and spec.precision == "bf16" and known and not known.bf16:
            reason = f"{entry.product} has no bf16 (set precision to fp16 to use it)"
            left_out.append(UnusableCards(entry, entry.free, reason))
        else:
            usable.append(entry)
    return usable, left_out


def gpu_pools(
    entries: list[Gpus], hosts: list[Host], rooms: list[NodeRoom], catalogue: CardCatalogue
) -> tuple[list[Pool], list[UnusableCards]]:
    """Where a node lacks the room for all its cards, the largest are kept."""
    nodes = {host.node: node for node, host in enumerate(hosts)}
    room = Counter({node: found.stages for node, found in enumerate(rooms)})
    offers = [(catalogue.card(entry.product, entry.memory_mib), entry) for entry in entries if entry.node in nodes]
    offers.sort(key=lambda offer: (offer[1].node, -offer[0].memory_mib, offer[1].resource or ""))
    pools: dict[tuple[int, CardModel], Pool] = {}
    left_out = []
    for card, entry in offers:
        node = nodes[entry.node]
        count = min(entry.free, room[node])
        room[node] -= count
        if count:
            pools.setdefault((node, card), Pool(node, card, [])).resources.extend([entry.resource] * count)
        if count < entry.free:
            left_out.append(UnusableCards(entry, entry.free - count, rooms[node].lack))
    return list(pools.values()), left_out


def cpu_pools(hosts: list[Host], rooms: list[NodeRoom], catalogue: CardCatalogue, fewest: int, most: int) -> list[Pool]:
    """A device for each whole core of the largest nodes, and more where the job needs at least `fewest`."""
    room = {node: found.stages for node, found in enumerate(rooms) if found.stages}
    largest = sorted(room, key=lambda node: (-hosts[node].cpu_millis, -hosts[node].ram_mib))[:most]
    counts = {node: min(room[node], most, max(1, hosts[node].cpu_millis // 1000)) for node in largest}
    while sum(counts.values()) < fewest:
        roomy = [node for node in counts if counts[node] < room[node]]
        if not roomy:
            break
        counts[max(roomy, key=lambda node: hosts[node].cpu_millis / (counts[node] + 1))] += 1
    sharing = math.ceil(fewest / max(len(counts), 1))
    return [
        Pool(node, catalogue.card(None, max(1, hosts[node].ram_mib // sharing)), [None] * counts[node])
        for node in sorted(counts)
    ]
