"""How much a job asks of Kueue. It must ask before it holds a card, and so usually before it is profiled."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan
from hetpipe_core.gpus.dra import claimed_uuid
from hetpipe_core.gpus.labels import product_label
from hetpipe_core.gpus.quantity import amount
from hetpipe_core.kube_api import Object
from hetpipe_operator.builders.workload import Size, StageSet
from hetpipe_operator.scheduling.candidates import Candidates
from hetpipe_operator.scheduling.usage import Pool

_MOST_STAGE_SETS = 7
"""Some versions of Kueue allow eight pod sets, and one is for the servers."""
_CPU_STAGES = StageSet(resource=None, selector={})
_GUESSED_STAGE_RAM_MIB = 4096
_GUESSED_SERVER_RAM_MIB = 2048


class Quota(NamedTuple):
    """The most of one resource that a ClusterQueue can ever give in one flavor."""

    resource: str
    flavor: str
    node_labels: tuple[tuple[str, str], ...]
    nominal: float
    with_borrowing: float


def read_quotas(cluster_queue: Object, flavors: Mapping[str, Object]) -> list[Quota]:
    spec, quotas = cluster_queue.get("spec") or {}, []
    for flavor in (flavor for group in spec.get("resourceGroups") or () for flavor in group["flavors"]):
        node_labels = tuple((flavors.get(flavor["name"], {}).get("nodeLabels") or {}).items())
        for entry in flavor["resources"]:
            name, limit = entry["name"], entry.get("borrowingLimit")
            nominal = amount(name, str(entry["nominalQuota"]))
            borrowed = 0 if not spec.get("cohortName") else math.inf if limit is None else amount(name, str(limit))
            quotas.append(Quota(name, flavor["name"], node_labels, nominal, nominal + borrowed))
    return quotas


_UNLIMITED = Quota("", "", (), math.inf, math.inf)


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


def first_size(candidates: Candidates, free: Mapping[Pool, int], quotas: list[Quota]) -> Size:
    """Asks for `devices.max` cards, or without it for the fewest, as far as the quotas can ever give them."""
    spec, fewest = candidates.spec, fewest_devices(candidates.spec)
    pinned = (spec.plan.workers or 0) * (spec.plan.stages_per_worker or 0)
    wanted = pinned or spec.devices.max or fewest
    stages, nodes = [_CPU_STAGES.model_copy(update={"count": wanted})], min(wanted, len(candidates.nodes))
    if candidates.counts_cards:
        kind_of = kinds(candidates)
        taken = _pick(candidates, free, _quota_of_pools(candidates, quotas), wanted)
        if taken.total() < fewest:  # Kueue's answer will say what is lacking
            taken = _pick(candidates, free, dict.fromkeys(kind_of, _UNLIMITED), wanted)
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


def _quota_of_pools(candidates: Candidates, quotas: list[Quota]) -> dict[Pool, Quota]:
    """A pod set gets one flavor, so each kind of card counts on the largest quota that covers any of its nodes."""
    labels = {node.name: node.labels.items() for node in candidates.nodes}
    chosen: dict[str, Quota] = {}
    found = {}
    kind_of = kinds(candidates)
    for quota in sorted(quotas, key=lambda quota: -quota.nominal):
        for (node, resource), kind in kind_of.items():
            covers = resource == quota.resource and all(pair in labels[node] for pair in quota.node_labels)
            if covers and chosen.setdefault(kind.name, quota) == quota:
                found[node, resource] = quota
    return found


def _pick(
    candidates: Candidates, free: Mapping[Pool, int], quota_of: Mapping[Pool, Quota], wanted: int
) -> Counter[Pool]:
    """The queue's own quota goes before borrowed, free cards before busy ones, and large cards before small ones."""
    capacity = {pool: count for pool, count in candidates.capacity.items() if pool in quota_of}
    taken: Counter[Pool] = Counter()
    used: Counter[Quota] = Counter()
    for borrows, available in itertools.product((False, True), (free, capacity)):
        for pool, count in capacity.items():
            quota = quota_of[pool]
            left = (quota.with_borrowing if borrows else quota.nominal) - used[quota]
            more = int(max(0, min(min(count, available.get(pool, 0)) - taken[pool], left, wanted - taken.total())))
            taken[pool] += more
            used[quota] += more
    return taken


def _sets(stages: Iterable[StageSet]) -> list[StageSet]:
    """One set for each kind, the largest first."""
    by_name: dict[str, StageSet] = {}
    for stage in stages:
        count = by_name[stage.name].count if stage.name in by_name else 0
        by_name[stage.name] = stage.model_copy(update={"count": count + 1})
    return sorted(by_name.values(), key=lambda one: -one.count)[:_MOST_STAGE_SETS]
