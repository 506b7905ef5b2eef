"""The CPU that pods request, and the RAM that servers request beyond their needs, for when workers come and go."""

import math
from collections import Counter

import numpy as np

from hetpipe_core.planner.cost.servers import NodeUsage
from hetpipe_core.planner.cost.wave_time import Prediction
from hetpipe_core.planner.inputs.devices import LEAST_CPU_MILLIS
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import MIB

STAGE_CPU_MILLIS = {"gpu": 2000, "emulated": 1000, "cpu": 1000}
"""A GPU stage keeps one core busy with launching kernels, and another with transfers."""
LOADER_CPU_MILLIS = 1000
SERVER_CPU_MILLIS = 1000
"""The least, for one that merges or may come to."""
COORDINATOR_CPU_MILLIS = 250
"""Of a server that only coordinates."""
SERVER_CPU_MARGIN = 2
"""Over a server's mean load, since pushes come in bursts and it may inherit part of a lost server's shard."""
SPARE_RAM_SHARE = 0.5
"""The most that a server takes in reserve, of what the job leaves free on its node."""


class CpuRequests:
    """What each process would like, cut down to the share of its node that goes with the job's devices there."""

    def __init__(self, problem: Problem, prediction: Prediction) -> None:
        self._spec, self._loaders = problem.spec, problem.ram.loaders
        self.of_servers = _server_millis(problem, prediction)
        pods = [(node, millis, problem.server_requests) for node, millis in self.of_servers.items()]
        used: Counter[int] = Counter()
        for worker in prediction.layout.workers:
            for stage, pool in enumerate(worker.pools):
                used[problem.pools[pool].node] += 1
                pods.append((problem.pools[pool].node, self.of_stage(stage), problem.stage_requests))
        offered = Counter(problem.pools[device].node for device in problem.devices)
        spare = {node: 0.9 * problem.hosts[node].cpu_millis for node, _, _ in pods}
        for node, count in used.items():
            spare[node] *= count / offered[node]
        wanted: Counter[int] = Counter()
        for node, millis, requests in pods:
            spare[node] -= requests.cpu_millis(LEAST_CPU_MILLIS)
            wanted[node] += requests.cpu_millis(millis) - requests.cpu_millis(LEAST_CPU_MILLIS)
        self._scale = {node: min(1, max(0, spare[node]) / max(wanted[node], 1)) for node in spare}

    def of_stage(self, stage: int) -> int:
        loaders = self._loaders if stage == 0 else 0
        return STAGE_CPU_MILLIS[self._spec.devices.kind] + loaders * LOADER_CPU_MILLIS

    def fitted(self, node: int, millis: int) -> int:
        return LEAST_CPU_MILLIS + int((millis - LEAST_CPU_MILLIS) * self._scale[node] / 10) * 10


def _server_millis(problem: Problem, prediction: Prediction) -> dict[int, int]:
    """By node. A server has the whole wave for its work, unless the workers wait for it."""
    servers, exchange = prediction.servers, prediction.exchange
    if len(prediction.layout.workers) == 1:
        return {servers.nodes[0]: SERVER_CPU_MILLIS if _may_grow(problem, prediction) else COORDINATOR_CPU_MILLIS}
    awaited = problem.synchronous or prediction.bottleneck.cause in ("exchange", "server")
    seconds = exchange.seconds if awaited else prediction.bottleneck.seconds
    cores = np.minimum(SERVER_CPU_MARGIN * exchange.server_seconds / seconds, servers.cores)
    wanted = dict(zip(servers.nodes, cores.tolist(), strict=True))
    return {node: max(SERVER_CPU_MILLIS, math.ceil(1000 * wanted[node])) for node in servers.ram}


def server_ram_mib(problem: Problem, prediction: Prediction) -> dict[int, int]:
    """By node. A running pod cannot ask for more, so a server also gets room for the shard that it may come to own."""
    servers, values = prediction.servers, problem.sizes.offsets[-1]
    owned = {node: sum(end - start for start, end in shard) for node, shard in servers.shards().items()}
    if len(prediction.layout.workers) == 1:
        inherited = values if _may_grow(problem, prediction) else 0
    else:  # server 0 is never the one that is lost
        lost = max(list(owned.values())[1:], default=0) if problem.plan_version > 1 else 0
        inherited = lost // max(len(owned) - 1, 1)
    ram = problem.ram
    reserve = ram.of_server(inherited * problem.sizes.value_bytes, 0, False) - ram.of_server(0, 0, False)
    usage = NodeUsage(problem, prediction.layout, prediction.wave_length)
    spare = {node: usage.free(node) - problem.server_requests.ram(needed + MIB) for node, needed in servers.ram.items()}
    return {
        node: math.ceil((needed + min(reserve, SPARE_RAM_SHARE * max(spare[node], 0))) / MIB)
        for node, needed in servers.ram.items()
    }


def _may_grow(problem: Problem, prediction: Prediction) -> bool:
    """Whether a lone worker could be joined by another, were all of the cluster's cards free."""
    spec, used = problem.spec, len(prediction.layout.workers[0].pools)
    cards = len(problem.devices)
    if spec.devices.kind != "cpu":
        cards = sum(max(entry.total, entry.free) for entry in problem.inventory.gpus)
    allowed = problem.plan_version > 1 and spec.plan.workers != 1 and not problem.unmergeable
    return allowed and used < min(cards, spec.devices.max or cards)
