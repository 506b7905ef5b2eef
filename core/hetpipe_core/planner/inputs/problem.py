"""One planning problem: the job, its model, and the devices and nodes on offer."""

import copy
import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import PLAN_VERSION, SyncPlan, resolve_sync
from hetpipe_core.formats.profile import Profile
from hetpipe_core.gpus import Inventory
from hetpipe_core.gpus.scheduling import Template
from hetpipe_core.planner.inputs.budget import Budget
from hetpipe_core.planner.inputs.cards import CardCatalogue, CardModel
from hetpipe_core.planner.inputs.conditions import Links
from hetpipe_core.planner.inputs.devices import (
    TemplateRequests,
    UnusableCards,
    cpu_pools,
    gpu_pools,
    node_room,
    with_precision,
)
from hetpipe_core.planner.inputs.memory import MemoryModel
from hetpipe_core.planner.inputs.pushes import SERVER_COST, PushModel
from hetpipe_core.planner.inputs.ram import RAM_MARGIN, TORCH_BYTES, RamModel
from hetpipe_core.planner.inputs.sizes import MIB, Sizes
from hetpipe_core.wsp.routes import wire_bytes

LONGEST_WAVE = 32
"""In minibatches. A checkpoint on SIGTERM waits for the end of the wave."""
FEWEST_WAVES = {"wsp": 16, "synchronous": 256}
"""A short job gets shorter waves. In synchronous mode a wave is a single optimizer step."""
DEFAULT_WITHIN_NODE_GBPS = 20.0
DEFAULT_BETWEEN_NODES_GBPS = 10.0
DEFAULT_CPU_DEVICES = 8
"""A CPU job takes no more unless it says so, or it would take every core of a cluster."""


class Problem:
    """What the search may choose from. Devices are named by the index of their pool, and nodes by their host's."""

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
        self.sync = resolve_sync(spec, 1, 1, plan_version)
        self.synchronous = spec.sync.mode == "synchronous"
        self.samples_per_step = samples_per_step if self.synchronous else None
        self.sizes = Sizes(profile, spec.precision, plan_version)
        self.ram = RamModel(spec, profile, self.sizes, plan_version)
        self.pushes = PushModel(self.sizes, self.sync)
        self.wire_bytes = wire_bytes(self.sync, self.sizes.value_bytes)
        self.server_cost = SERVER_COST
        self._syncs: dict[int, SyncPlan] = {}
        self.memory = MemoryModel(spec, profile, self.sizes, self.pushes, plan_version, self.ram.by_position())
        self.hosts = sorted(inventory.hosts, key=lambda host: host.node)
        is_local = any(host.local for host in self.hosts)
        on_cluster = None if is_local else spec
        self.stage_requests = TemplateRequests(Template.for_stages(on_cluster))
        self.server_requests = TemplateRequests(Template.for_servers(on_cluster))
        self.coordinators = [
            node
            for node, host in enumerate(self.hosts)
            if host.takes_servers and (coordinator_nodes is None or host.node in coordinator_nodes)
        ]
        self._read_links(links or Links())

        pins = spec.plan
        self.fewest_devices = max(spec.devices.min, (pins.workers or 1) * (pins.stages_per_worker or 1))
        if pins.stages_per_worker:
            self.fewest_devices += -self.fewest_devices % pins.stages_per_worker
        self.stages_per_card = (spec.devices.stages_per_card or 1) if is_local else 1
        self._find_devices(extra_headroom)
        self.budget = Budget(len(self.devices))

        self.least_batch = max(min(2, spec.batch_size), pins.microbatches or 1)
        self.splits = (pins.microbatches or 1) > 1
        """Whether the search considers microbatches."""
        self.may_split = not pins.microbatches and not profile.indivisible and plan_version > 1
        """Whether the planner is free to choose microbatches by itself."""
        self.unmergeable = None if self.synchronous else profile.unmergeable

    def with_microbatches(self, budget_share: float = 1.0) -> "Problem":
        """The same job, for a search in which pipelines fill with microbatches and not with further minibatches."""
        problem = copy.copy(self)
        problem.splits, problem.budget = True, Budget(len(self.devices), budget_share)
        return problem

    def with_shared_ram(self) -> "Problem | None":
        """The same job, with each stage kept to an equal share of its node's RAM. None if RAM is plentiful."""
        counts, all_layers = Counter(self.pools[pool].node for pool in self.devices), self.ram.by_position()[-1]
        if all(all_layers + self._ram_beside_weights(count) <= self._ram_of(node) for node, count in counts.items()):
            return None
        problem = copy.copy(self)
        problem.pools, problem.budget = [], Budget(len(self.devices))
        cards: dict[tuple[CardModel, float], CardModel] = {}
        for pool in self.pools:
            count = counts[pool.node]
            share = max(0.0, self._ram_of(pool.node) - self._ram_beside_weights(count)) / count
            card = cards.setdefault((pool.card, share), replace(pool.card, ram_bytes=share))
            problem.pools.append(pool._replace(card=card))
        return problem

    def _ram_of(self, node: int) -> float:
        return self.hosts[node].ram_mib // 1024 * 1024 * MIB  # rounded, so that alike nodes share their results

    def _ram_beside_weights(self, stages: int) -> float:
        loaders = RAM_MARGIN * self.ram.loaders * TORCH_BYTES
        server = self.server_requests.ram(self.ram.of_server(0, 0, coordinator=True))
        return stages * self.stage_requests.ram(self.ram.of_smallest_stage()) + loaders + server

    def _read_links(self, links: Links) -> None:
        network = self.spec.network
        self.within_node = _bytes_per_second(network.within_node_gbps, links.within_node_gbps, DEFAULT_WITHIN_NODE_GBPS)
        others = links.between_nodes_gbps or min(links.node_gbps.values(), default=None)
        measured = [links.node_gbps.get(host.node, others) for host in self.hosts]
        pinned = network.between_nodes_gbps
        self.node_links = [_bytes_per_second(pinned, gbps, DEFAULT_BETWEEN_NODES_GBPS) for gbps in measured]
        self.link_assumed = not (pinned or others)

    def _find_devices(self, extra_headroom: float) -> None:
        spec = self.spec
        entries, self.lacking_precision = with_precision(spec, self.inventory)
        products = [entry.product for entry in entries]
        self.catalogue = CardCatalogue(spec, self.profile, self.sizes, products, extra_headroom, self.stages_per_card)
        self.node_rooms = [node_room(host, self.stage_requests, self.ram.of_smallest_stage()) for host in self.hosts]
        self.crowded_out: list[UnusableCards] = []
        """Free cards on nodes that lack the RAM, CPU or room for another stage."""
        if spec.devices.kind == "cpu":
            most = spec.devices.max or max(DEFAULT_CPU_DEVICES, self.fewest_devices)
            self.pools = cpu_pools(self.hosts, self.node_rooms, self.catalogue, self.fewest_devices, most)
        else:
            self.pools, self.crowded_out = gpu_pools(entries, self.hosts, self.node_rooms, self.catalogue)
            most = spec.devices.max or self.inventory.free
        self.devices = [index for index, pool in enumerate(self.pools) for _ in pool.resources]
        """Each device, as its pool."""
        self.most_devices = min(len(self.devices), most)

    @property
    def most_microbatches(self) -> int:
        """Of a worker with the mean batch."""
        return (self.spec.plan.microbatches or self.spec.batch_size) if self.splits else 1

    @property
    def smallest_pass(self) -> int:
        """The fewest samples that a worker with the mean batch can pass at once."""
        return math.ceil(self.spec.batch_size / self.most_microbatches)

    @property
    def job_minibatches(self) -> int | None:
        if self.spec.minibatches or not self.profile.samples:
            return self.spec.minibatches
        return (self.spec.epochs or 1) * math.ceil(self.profile.samples / self.spec.batch_size)

    @property
    def most_workers(self) -> int:
        """More would find no minibatch to train on, unless the job insists on more devices."""
        if self.unmergeable:
            return 1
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

    def sync_at(self, wave_length: int) -> SyncPlan:
        if wave_length not in self._syncs:
            self._syncs[wave_length] = self.sync.model_copy(update={"wave_length": wave_length})
        return self._syncs[wave_length]

    def saves_every_optimizer(self, wave_length: int) -> bool:
        """As `Plan.saves_every_optimizer`. Release 1 always does."""
        exact = not self.synchronous and wave_length == 1 and self.sync.clock_distance == 0
        return exact or self.plan_version == 1

    def in_flight_choices(self, stages: int) -> range:
        """Beyond one for each stage and one each way on each hop, more minibatches only queue."""
        if pinned := self.spec.plan.in_flight:
            return range(pinned, pinned + 1)
        if self.splits:
            return range(1, 2)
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
            and not any(self.pools[worker[0]].card.whole_error for worker in grouping if len(worker) == 1)
        )


def _bytes_per_second(pinned: float | None, measured: float | None, default: float) -> float:
    """A measurement is good to two digits, and rounding lets nodes with like links share their results."""
    gbps = pinned or (float(f"{measured:.2g}") if measured and measured > 0 else default)
    return max(1.0, gbps * 1e9 / 8)
