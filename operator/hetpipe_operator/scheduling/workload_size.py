"""How much a job asks of Kueue. It must ask before it holds a card, and so usually before it is profiled."""

from collections import Counter
from collections.abc import Iterable, Mapping

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan
from hetpipe_core.gpus.dra import claimed_uuid
from hetpipe_core.gpus.labels import product_label
from hetpipe_operator.builders.workload import Size, StageSet
from hetpipe_operator.scheduling.candidates import Candidates
from hetpipe_operator.scheduling.usage import Pool

_MOST_STAGE_SETS = 7
"""Some versions of Kueue allow eight pod sets, and one is for the servers."""
_CPU_STAGES = StageSet(resource=None, selector={})
_GUESSED_STAGE_RAM_MIB = 4096
_GUESSED_SERVER_RAM_MIB = 2048


def fewest_devices(spec: JobSpec) -> int:
    stages = spec.plan.stages_per_worker or 1
    fewest = max(spec.devices.min, (spec.plan.workers or 1) * stages)
    return fewest + -fewest % stages


def kinds(candidates: Candidates) -> dict[Pool, StageSet]:
    """The pod set to which each usable pool would belong. Kueue cannot count cards that are claimed by their UUID."""
    nodes = {node.name: node for node in candidates.nodes}
    return {
        (node, resource): StageSet(resource=resource, selector=product_label(nodes[node], resource))
        for node, resource in candidates.pools
        if not claimed_uuid(resource)
    }


def first_size(candidates: Candidates, free: Mapping[Pool, int]) -> Size:
    """Asks for `devices.max` cards, or without it for the fewest: free ones before busy ones, and large ones first."""
    spec, fewest = candidates.spec, fewest_devices(candidates.spec)
    pinned = (spec.plan.workers or 0) * (spec.plan.stages_per_worker or 0)
    wanted = pinned or spec.devices.max or fewest
    stages, nodes = [_CPU_STAGES.model_copy(update={"count": wanted})], min(wanted, len(candidates.nodes))
    if candidates.counts_cards:
        kind_of = kinds(candidates)
        capacity = {pool: count for pool, count in candidates.capacity.items() if pool in kind_of}
        taken: Counter[Pool] = Counter()
        for limits in (free, capacity):
            for pool, count in capacity.items():
                taken[pool] += max(0, min(min(count, limits.get(pool, 0)) - taken[pool], wanted - taken.total()))
        stages = _sets(kind_of[pool] for pool in taken.elements())
        nodes = len({node for node, _ in +taken})
    cores = 2 + max(1, spec.loader_processes) if spec.devices.kind == "gpu" else 1 + spec.loader_processes
    return Size(
        stages=stages,
        spare=max(0, sum(one.count for one in stages) - fewest),
        servers=max(1, nodes),
        stage_cpu_millis=1000 * cores,
        stage_ram_mib=_GUESSED_STAGE_RAM_MIB,
        server_cpu_millis=1000,
        server_ram_mib=_GUESSED_SERVER_RAM_MIB,
    )


def size_for(plan: Plan, candidates: Candidates, earlier: Size) -> Size:
    """Covers the plan. No pod gets smaller than in the `earlier` size, so that asking again comes to an end."""
    kind_of = kinds(candidates)
    return Size(
        stages=_sets(kind_of.get((stage.node, stage.resource or ""), _CPU_STAGES) for stage in plan.stages),
        servers=max(earlier.servers, len(plan.servers)),
        stage_cpu_millis=max(earlier.stage_cpu_millis, *(stage.cpu_millis for stage in plan.stages)),
        stage_ram_mib=max(earlier.stage_ram_mib, *(stage.ram_mib for stage in plan.stages)),
        server_cpu_millis=max(earlier.server_cpu_millis, *(server.cpu_millis for server in plan.servers)),
        server_ram_mib=max(earlier.server_ram_mib, *(server.ram_mib for server in plan.servers)),
    )


def _sets(stages: Iterable[StageSet]) -> list[StageSet]:
    """One set for each kind, the largest first."""
    by_name: dict[str, StageSet] = {}
    for stage in stages:
        count = by_name[stage.name].count if stage.name in by_name else 0
        by_name[stage.name] = stage.model_copy(update={"count": count + 1})
    return sorted(by_name.values(), key=lambda one: -one.count)[:_MOST_STAGE_SETS]
