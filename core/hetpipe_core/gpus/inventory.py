"""The GPUs, CPU and RAM that are free for one job."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from hetpipe_core.api.job import JobSpec
from hetpipe_core.gpus.dra import Claim, Slice, with_cards
from hetpipe_core.gpus.labels import describe, gpu_resources
from hetpipe_core.gpus.objects import Node, Pod
from hetpipe_core.gpus.products import matches
from hetpipe_core.gpus.scheduling import Template
from hetpipe_core.record import Record


class Gpus(Record):
    """The devices that one node offers under one resource."""

    node: str
    product: str | None
    memory_mib: int | None
    resource: str | None
    free: int
    """How many the job may take now."""
    total: int = 0
    reason: str | None = None
    """Why `free` is less than `total`, or is 0."""
    mixed: bool = False
    """The node has several models, and a pod may get any of them."""


class Host(Record):
    """A node's free CPU and RAM. Nodes without GPUs are hosts too."""

    node: str
    cpu_millis: int
    ram_mib: int
    pods: int = 110
    takes_stages: bool = True
    takes_servers: bool = True
    local: bool = False
    """This machine: nothing is reserved on it, and its processes share the cores."""


class Inventory(Record):
    """What the planner may place a job on."""

    gpus: list[Gpus]
    hosts: list[Host]

    @property
    def free(self) -> int:
        return sum(entry.free for entry in self.gpus)


class Finding(Record):
    """What profiling found out about a node's cards. It outranks their labels."""

    node: str
    resource: str | None = None
    """Unset, it holds for all of the node's GPUs."""
    product: str | None = None
    memory_mib: int | None = None
    unusable: str | None = None
    """Why the job cannot run on them."""


def take_inventory(
    nodes: Iterable[Node],
    pods: Iterable[Pod],
    spec: JobSpec | None = None,
    findings: Iterable[Finding] = (),
    *,
    slices: Iterable[Slice] = (),
    claims: Iterable[Claim] = (),
) -> Inventory:
    """What the job may use. Without a job, what a job without a pod template may use."""
    held: dict[str, Counter[str]] = defaultdict(Counter)
    for pod in pods:
        if pod.node is not None:
            held[pod.node].update(pod.requests)
            held[pod.node]["pods"] += 1
    found: dict[str, list[Finding]] = defaultdict(list)
    for finding in findings:
        found[finding.node].append(finding)
    announced: dict[str | None, list[Slice]] = defaultdict(list)
    for one in slices:
        announced[one.node].append(one)
    nodes = [with_cards(node, announced[node.name]) if node.name in announced else node for node in nodes]
    claimed = {address for claim in claims for address in claim.devices}
    stages, servers = Template.for_stages(spec), Template.for_servers(spec)
    gpus, hosts = [], []
    for node in sorted(nodes, key=lambda node: node.name):
        held[node.name].update(card.resource for card in node.cards.values() if card.address in claimed)
        left = Counter({"pods": 110} | node.allocatable) - held[node.name]
        why_not = stages.why_not(node)
        hosts.append(
            Host(
                node=node.name,
                cpu_millis=left["cpu"],
                ram_mib=left["memory"] // 2**20,
                pods=left["pods"],
                takes_stages=why_not is None,
                takes_servers=servers.why_not(node) is None,
            )
        )
        for resource in gpu_resources(node):
            entry = _entry(node, resource, left, why_not)
            for finding in found[node.name]:
                if finding.resource in (None, resource):
                    entry = _corrected(entry, finding)
            gpus.append(only_allowed(entry, spec))
    return Inventory(gpus=gpus, hosts=hosts)


def only_allowed(entry: Gpus, spec: JobSpec | None) -> Gpus:
    if spec is None or spec.devices.products is None or matches(entry.product, spec.devices.products):
        return entry
    return _ruled_out(entry, f"{'the' if entry.product else 'an unknown'} product does not match devices.products")


def _entry(node: Node, resource: str | None, left: Counter[str], why_not: str | None) -> Gpus:
    described = describe(node, resource)
    name = resource or ""
    total, healthy = node.capacity.get(name, 0), node.allocatable.get(name, 0)
    if resource is None:
        why_not = "no resource offers these cards: neither a device plugin nor a DRA driver announces them"
    elif described.shared_by:
        why_not = f"these are shares of cards ({described.shared_by}), and a stage needs a whole device"
    elif not healthy:
        why_not = why_not or ("the card has a taint" if node.cards else "the device plugin reports no healthy card")
    shortfall = [f"{total - healthy} unhealthy"] if healthy < total else []
    if left[name] < healthy:
        shortfall.append(f"{healthy - left[name]} held by other pods")
    return Gpus(
        node=node.name,
        product=described.product,
        memory_mib=described.memory_mib,
        resource=resource,
        free=0 if why_not else left[name],
        total=total,
        reason=why_not or ", ".join(shortfall) or None,
        mixed=described.mixed,
    )


def _corrected(entry: Gpus, finding: Finding) -> Gpus:
    measured = {"product": finding.product or entry.product, "memory_mib": finding.memory_mib or entry.memory_mib}
    entry = entry.model_copy(update=measured)
    return _ruled_out(entry, finding.unusable) if finding.unusable else entry


def _ruled_out(entry: Gpus, reason: str) -> Gpus:
    return entry.model_copy(update={"free": 0, "reason": reason}) if entry.free else entry
