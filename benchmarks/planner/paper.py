"""The policies and server placements on the HetPipe paper's cluster, under its settings and under the defaults."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.planner.cases import job, published_profile
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.profile import Profile
from hetpipe_core.gpus import Inventory, read_inventory
from hetpipe_core.planner import NoPlanError, make_plan
from hetpipe_core.planner.search.policies import POLICIES

BATCH = 32
MODELS = ("vgg16", "resnet101")
NETWORKS = {"56 Gbit/s": 56, "10 Gbit/s": 10}
"""The paper's InfiniBand at its nominal speed, and a common Ethernet."""
PCIE_GBPS = 126


def _paper_plan(inventory: Inventory, profile: Profile, network: dict[str, Any], pins: dict[str, Any]) -> Plan:
    """Summed updates, one weight version, equal batches, no recomputation, and the best wave of Nm minibatches."""
    plans = []
    for in_flight in range(1, 8):
        spec = job(
            BATCH,
            plan={"batchBySpeed": False, "recompute": False, "inFlight": in_flight, "microbatches": 1, **pins},
            sync={"merge": "sum", "weightVersion": "uniform", "waveLength": in_flight},
            network=network,
        )
        try:
            plans.append(make_plan(spec, inventory, profile))
        except NoPlanError:
            break
    return max(plans, key=lambda plan: plan.samples_per_second)


def _column(inventory: Inventory, profile: Profile, gbps: float) -> dict[str, str]:
    network = {"betweenNodesGbps": gbps, "withinNodeGbps": PCIE_GBPS}
    plans = {
        f"{policy}, {placement}": _paper_plan(
            inventory, profile, network, {"policy": policy, "serverPlacement": placement}
        )
        for policy in POLICIES
        for placement in ("roundRobin", "local")
    }
    plans["auto, averaging"] = auto = make_plan(job(BATCH, network=network), inventory, profile)
    assert auto.explanation is not None
    ring = auto.explanation.alternatives[-1]
    cells = {"all-reduce": f"{ring.samples_per_second:,.0f} on {ring.devices} GPUs"}
    for name, plan in plans.items():
        assert plan.explanation is not None
        traffic = plan.explanation.cross_node_bytes / 1e6
        cells[name] = f"{plan.samples_per_second:,.0f} (Nm {plan.in_flight}, {traffic:,.0f} MB)"
    return cells


def report(data: Path) -> Iterator[str]:
    inventory = read_inventory(data / "nodes" / "four-types.yaml")
    columns = {
        f"{model}, {name}": _column(inventory, published_profile(data, model), gbps)
        for model in MODELS
        for name, gbps in NETWORKS.items()
    }
    yield f"| Samples/s (Nm, MB across nodes a minibatch) | {' | '.join(columns)} |"
    yield "| --- " * (len(columns) + 1) + "|"
    for row in next(iter(columns.values())):
        yield f"| {row} | {' | '.join(column[row] for column in columns.values())} |"
