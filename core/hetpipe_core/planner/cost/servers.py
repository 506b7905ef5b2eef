"""Where the servers run, what each owns, and the traffic that this causes."""

from collections import Counter
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from hetpipe_core.formats.plan import Span
from hetpipe_core.planner.cost.pipeline import Layout, ram_bytes
from hetpipe_core.planner.inputs.devices import LEAST_CPU_MILLIS
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import MIB, Vector

Placement = Literal["local", "roundRobin"]

MOST_SERVER_CORES = 8
"""A server has a thread for each link, but they share Python's lock between their calls of torch."""


class Servers(NamedTuple):
    """A layout's servers. Vectors have an entry for each of `nodes`. Bytes are for one wave, and each way."""

    placement: Placement
    nodes: list[int]
    """Those with a stage or a server. Server 0's comes first."""
    ram: dict[int, float]
    """Of each server, by node."""
    edges: list[int]
    """They divide the flat vector into segments, within which each node holds the same number of copies."""
    shares: Vector
    """By node and segment: how much of it the node's server owns."""
    link_bytes: Vector
    push_bytes: Vector
    """Of `link_bytes`: the pushes that go out or those that come in, whichever are more."""
    link_speeds: Vector
    handled_values: Vector
    """Through the server's process."""
    cores: Vector
    """That the server can use."""
    relays: bool

    def shards(self) -> dict[int, list[Span]]:
        shards: dict[int, list[Span]] = {node: [] for node in self.ram}
        for segment, (start, end) in enumerate(pairwise(self.edges)):
            owners = np.flatnonzero(self.shares[:, segment])
            ends = [start + round((end - start) * share) for share in np.cumsum(self.shares[owners, segment])[:-1]]
            for owner, (low, high) in zip(owners, pairwise([start, *ends, end]), strict=True):
                spans = shards[self.nodes[owner]]
                if spans and spans[-1][1] == low:
                    spans[-1] = spans[-1][0], high
                elif high > low:
                    spans.append((low, high))
        return shards


class NodeUsage:
    """What a layout's stages put on each node."""

    def __init__(self, problem: Problem, layout: Layout, wave_length: int) -> None:
        self._problem, self._exchanging = problem, len(layout.workers) > 1
        self._spans: Counter[tuple[int, int, int]] = Counter()
        self.stages: Counter[int] = Counter()
        self.free_ram: dict[int, float] = {}
        offsets, all_save = problem.sizes.offsets, problem.saves_every_optimizer(wave_length)
        first, *others = layout.workers
        for index, (worker, count) in enumerate([(first, 1), *Counter(others).items()]):
            planned = ram_bytes(problem, worker, layout.in_flight, index == 0, all_save)
            for stage, (start, end) in enumerate(pairwise(worker.partition.positions)):
                node = problem.pools[worker.pools[stage]].node
                ram = problem.stage_requests.ram(planned[stage] + MIB)
                self.free_ram[node] = self.free_ram.get(node, problem.hosts[node].ram_mib * MIB) - count * ram
                self.stages[node] += count
                self._spans[node, offsets[start], offsets[end]] += count
            problem.budget.spent += 5 * len(worker.pools)

    def place(self, placement: Placement) -> Servers | None:
        """A server on each of the job's nodes that has room for one. None if the nodes lack the RAM."""
        problem = self._problem
        if min(self.free_ram.values()) < 0:
            return None
        least = problem.ram.of_server(0, 0, coordinator=True)
        candidates = [node for node in problem.coordinators if node in self.stages and self._has_room(node, least)]
        candidates = candidates or [node for node in problem.coordinators if self._has_room(node, least)]
        if not candidates:
            return None
        coordinator = max(candidates, key=self.free)
        nodes = [coordinator, *sorted(set(self.stages) - {coordinator})]
        least = problem.ram.of_server(0, 0, coordinator=False)
        owners = [node for node in nodes if node in self.stages and self._has_room(node, least)]
        owners = owners if self._exchanging and owners else [coordinator]
        while owners:
            servers = self._share(placement, nodes, owners)
            full = [node for node, ram in servers.ram.items() if not self._has_room(node, ram)]
            if not full:
                return servers
            if not set(full) & set(owners):
                break
            owners = [node for node in owners if node not in full]
        return None

    def free(self, node: int) -> float:
        return self.free_ram.get(node, self._problem.hosts[node].ram_mib * MIB)

    def lack(self, node: int, ram: float) -> Literal["RAM", "CPU", "pods"] | None:
        """What the node lacks for a server with this much RAM, beside its stages."""
        problem, host, stages = self._problem, self._problem.hosts[node], self.stages.get(node, 0)
        if problem.server_requests.ram(ram + MIB) > self.free(node):
            return "RAM"
        cpu_millis = stages * problem.stage_requests.cpu_millis(LEAST_CPU_MILLIS)
        if cpu_millis + problem.server_requests.cpu_millis(LEAST_CPU_MILLIS) > host.cpu_millis:
            return "CPU"
        return "pods" if stages >= host.pods else None

    def _has_room(self, node: int, ram: float) -> bool:
        return self._problem.hosts[node].takes_servers and self.lack(node, ram) is None

    def _copies(self, nodes: list[int]) -> tuple[list[int], Vector]:
        """The segments' edges, and how many stages of each node hold each segment."""
        edges = sorted({edge for _, *span in self._spans for edge in span})
        rows, columns = ({value: index for index, value in enumerate(values)} for values in (nodes, edges))
        changes = np.zeros((len(nodes), len(edges)))
        for (node, start, end), count in self._spans.items():
            changes[rows[node], columns[start]] += count
            changes[rows[node], columns[end]] -= count
        kept = np.union1d(0, np.flatnonzero(changes.any(axis=0)))
        return np.array(edges)[kept].tolist(), changes.cumsum(axis=1)[:, kept][:, :-1]

    def _share(self, placement: Placement, nodes: list[int], owners: list[int]) -> Servers:
        problem, owning = self._problem, set(owners)
        edges, copies = self._copies(nodes)
        problem.budget.spent += 100 + 4 * len(nodes) + len(self._spans) + copies.size // 20
        serves = np.array([[node in owning] for node in nodes])
        combines = serves & (problem.sync.merge != "sum")
        senders = np.where(combines, np.minimum(copies, 1), copies)
        shares = np.broadcast_to(serves, copies.shape).astype(np.float64)
        if placement == "local":
            near = shares * senders * np.array([[problem.node_links[node]] for node in nodes])
            shares = np.where(near.any(axis=0), near, shares)
        shares = shares / shares.sum(axis=0)
        sizes = np.diff(edges) * float(self._exchanging)
        received = shares * (senders.sum(axis=0) - senders)
        relayed = (1 - shares) * (combines & (copies > 1))
        # In synchronous mode pushes are added in a fixed order, so all of a wave's may have to wait.
        passing = received + (shares + relayed) * copies if problem.synchronous else relayed
        if problem.pushes.encodes:  # a relay keeps its own rounding errors
            passing = passing + relayed
        shard_bytes, passing_bytes = ((part @ sizes * problem.sizes.value_bytes).tolist() for part in (shares, passing))
        ram = {
            node: problem.ram.of_server(shard_bytes[row], passing_bytes[row], coordinator=row == 0)
            for row, node in enumerate(nodes)
            if row == 0 or node in owning
        }
        pushed, taken = (part @ sizes * problem.wire_bytes for part in ((1 - shares) * senders, received))
        return Servers(
            placement=placement,
            nodes=nodes,
            ram=ram,
            edges=edges,
            shares=shares,
            link_bytes=pushed + taken,
            push_bytes=np.maximum(pushed, taken),
            link_speeds=np.array([problem.node_links[node] for node in nodes]),
            handled_values=(received + (shares + relayed) * copies + relayed) @ sizes,
            cores=np.array([self._server_cores(node) for node in nodes]),
            relays=bool(relayed.any()),
        )

    def _server_cores(self, node: int) -> float:
        """Those that the stages leave if each keeps one busy, and at least an equal share."""
        cores, stages = max(self._problem.hosts[node].cpu_millis, 1) / 1000, self.stages.get(node, 0)
        return min(max(cores - stages, cores / (stages + 1)), MOST_SERVER_CORES)
