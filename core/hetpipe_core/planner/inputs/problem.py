"""One planning problem: the job, its model, and the devices and nodes on offer."""

import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import PLAN_VERSION, resolve_sync
from hetpipe_core.formats.profile import Profile
from hetpipe_core.gpus import Host, Inventory
from hetpipe_core.gpus.scheduling import Template
from hetpipe_core.planner.inputs.cards import Card, CardCatalogue
from hetpipe_core.planner.inputs.conditions import Links
from hetpipe_core.planner.inputs.effort import Effort
from hetpipe_core.planner.inputs.memory import MemoryModel
from hetpipe_core.planner.inputs.sizes import MIB, Sizes

LONGEST_WAVE = 32
"""In minibatches. A checkpoint on SIGTERM waits for the end of the wave."""
FEWEST_WAVES = {"wsp": 16, "synchronous": 256}
"""A short job gets shorter waves. In synchronous mode a wave is a single optimizer step."""
DEFAULT_WITHIN_NODE_GBPS = 20.0
DEFAULT_BETWEEN_NODES_GBPS = 10.0
DEFAULT_CPU_DEVICES = 8
"""A CPU job takes no more unless it says so, or it would take every core of a cluster."""
LEAST_CPU_MILLIS = 50


class Pool(NamedTuple):
    """The alike devices of one node."""

    node: int
    card: Card
    resources: list[str | None]
    """One for each device."""


class Claim(NamedTuple):
    """What a pod template does to the requests of a pod."""

    template: Template

    def ram(self, planned: float) -> float:
        return self.template.main_requests.get("memory", planned) + self.template.other_requests.get("memory", 0)

    def cpu_millis(self, planned: int) -> int:
        return self.template.main_requests.get("cpu", planned) + self.template.other_requests.get("cpu", 0)


class Problem:
    def __init__(
        self,
        spec: JobSpec,
        inventory: Inventory,
        profile: Profile,
        links: Links | None = None,
        extra_headroom: float = 0.0,
        samples_per_step: int | None = None,
        coordinator_nodes: Collection[str] | None = None,
        plan_version: int = PLAN_VERSION,
    ) -> None:
        self.spec, self.inventory, self.profile = spec, inventory, profile
        self.plan_version = plan_version
        self.sync = resolve_sync(spec, 1, 1)
        self.synchronous = spec.sync.mode == "synchronous"
        self.samples_per_step = samples_per_step if self.synchronous else None
        self.sizes = Sizes(profile)
        self.memory = MemoryModel(spec, profile, self.sizes)
        self.hosts = sorted(inventory.hosts, key=lambda host: host.node)
        on_cluster = None if any(host.local for host in self.hosts) else spec
        self.stage_claim = Claim(Template.for_stages(on_cluster))
        self.server_claim = Claim(Template.for_servers(on_cluster))
        self.coordinators = [
            node
            for node, host in enumerate(self.hosts)
            if host.takes_servers and (coordinator_nodes is None or host.node in coordinator_nodes)
        ]
        links, network = links or Links(), spec.network
        self.within_node = _bytes_per_second(network.within_node_gbps, links.within_node_gbps, DEFAULT_WITHIN_NODE_GBPS)
        others = links.between_nodes_gbps or min(links.node_gbps.values(), default=None)
        self.node_links = [
            _bytes_per_second(
                network.between_nodes_gbps, links.node_gbps.get(host.node, others), DEFAULT_BETWEEN_NODES_GBPS
            )
            for host in self.hosts
        ]
        self.link_assumed = not (network.between_nodes_gbps or others)

        pins = spec.plan
        self.fewest_devices = max(spec.devices.min, (pins.workers or 1) * (pins.stages_per_worker or 1))
        if pins.stages_per_worker:
            self.fewest_devices += -self.fewest_devices % pins.stages_per_worker
        products = [entry.product for entry in inventory.gpus if entry.free]
        self.catalogue = CardCatalogue(spec, profile, self.sizes, products, extra_headroom)
        self.pools = self._cpu_pools() if spec.devices.kind == "cpu" else self._gpu_pools()
        self.devices = [index for index, pool in enumerate(self.pools) for _ in pool.resources]
        """Each device, as its pool."""
        self.most_devices = min(len(self.devices), spec.devices.max or self._default_most())
        self.effort = Effort(len(self.devices))
        self.least_batch = min(2, spec.batch_size)

    @property
    def job_minibatches(self) -> int | None:
        if self.spec.minibatches or not self.profile.samples:
            return self.spec.minibatches
        return (self.spec.epochs or 1) * math.ceil(self.profile.samples / self.spec.batch_size)

    @property
    def most_workers(self) -> int:
        """More would find no minibatch to train on, unless the job insists on more devices."""
        if self.spec.plan.workers:
            return self.spec.plan.workers
        samples = [self.profile.samples, self.samples_per_step]
        limits = [self.spec.minibatches, *(math.ceil(count / self.spec.batch_size) for count in samples if count)]
        return max(self.fewest_devices, min((limit for limit in limits if limit), default=self.most_devices))

    def wave_lengths(self, workers: int, in_flight: int) -> range:
        pinned, per_round = self.spec.sync.wave_length, workers * self.spec.batch_size
        if self.samples_per_step:
            length = max(math.ceil(self.samples_per_step / per_round), pinned or in_flight)
            return range(length, length + 1)
        if pinned:
            return range(pinned, pinned + 1)
        longest = LONGEST_WAVE
        if self.job_minibatches:
            longest = min(longest, self.job_minibatches // (workers * FEWEST_WAVES[self.sync.mode]))
        if self.profile.samples:
            longest = min(longest, self.profile.samples // per_round)  # waves never span epochs
        return range(in_flight, max(in_flight, longest) + 1)

    def in_flight_choices(self, stages: int) -> range:
        """Beyond one for each stage and one each way on each hop, more minibatches only queue."""
        if pinned := self.spec.plan.in_flight:
            return range(pinned, pinned + 1)
        return range(1, min(3 * stages - 2, self.spec.sync.wave_length or LONGEST_WAVE) + 1)

    def allows(self, grouping: tuple[tuple[int, ...], ...]) -> bool:
        """Whether these workers, each a tuple of pools, respect the job's pins and limits."""
        pins, lengths = self.spec.plan, [len(worker) for worker in grouping]
        return (
            self.fewest_devices <= sum(lengths) <= self.most_devices
            and (pins.workers or 1) <= len(grouping) <= self.most_workers
            and max(lengths) <= self.sizes.layers
            and pins.stages_per_worker in (None, min(lengths))
            and pins.stages_per_worker in (None, max(lengths))
        )

    def stage_room(self, host: Host) -> int:
        """How many stages the node's RAM, CPU and pod limit could take, were each as small as can be."""
        if not host.takes_stages:
            return 0
        ram = self.stage_claim.ram(self.memory.stage_ram(1, 1, False, 0))
        cpu_millis = self.stage_claim.cpu_millis(LEAST_CPU_MILLIS)
        return min(host.pods, int(host.ram_mib * MIB // max(ram, 1)), host.cpu_millis // max(cpu_millis, 1))

    def _default_most(self) -> int:
        return max(DEFAULT_CPU_DEVICES, self.fewest_devices) if self.spec.devices.kind == "cpu" else len(self.devices)

    def _gpu_pools(self) -> list[Pool]:
        nodes = {host.node: node for node, host in enumerate(self.hosts)}
        room = Counter({host.node: self.stage_room(host) for host in self.hosts})
        offers = [(self.catalogue.card(e.product, e.memory_mib), e) for e in self.inventory.gpus if e.free]
        offers.sort(key=lambda offer: (offer[1].node, -offer[0].memory_mib, offer[1].resource or ""))
        pools: dict[tuple[int, Card], Pool] = {}
        for card, entry in offers:
            if count := min(entry.free, room[entry.node]):
                room[entry.node] -= count
                key = nodes[entry.node], card
                pools.setdefault(key, Pool(*key, [])).resources.extend([entry.resource] * count)
        return list(pools.values())

    def _cpu_pools(self) -> list[Pool]:
        """A device for each whole core of the largest nodes, and more where the pins need them."""
        most = self.spec.devices.max or self._default_most()
        room = {node: count for node, host in enumerate(self.hosts) if (count := self.stage_room(host))}
        largest = sorted(room, key=lambda node: (-self.hosts[node].cpu_millis, -self.hosts[node].ram_mib))[:most]
        counts = {node: min(room[node], most, max(1, self.hosts[node].cpu_millis // 1000)) for node in largest}
        while sum(counts.values()) < self.fewest_devices:
            roomy = [node for node in counts if counts[node] < room[node]]
            if not roomy:
                break
            counts[max(roomy, key=lambda node: self.hosts[node].cpu_millis / (counts[node] + 1))] += 1
        sharing = math.ceil(self.fewest_devices / max(len(counts), 1))
        return [
            Pool(node, self.catalogue.card(None, max(1, self.hosts[node].ram_mib // sharing)), [None] * counts[node])
            for node in sorted(counts)
        ]


def _bytes_per_second(pinned: float | None, measured: float | None, default: float) -> float:
    """A measurement is good to two digits, and rounding lets nodes with like links share their results."""
    gbps = pinned or (float(f"{measured:.2g}") if measured and measured > 0 else default)
    return max(1.0, gbps * 1e9 / 8)
