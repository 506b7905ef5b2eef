"""job + GPUs + profile → plan."""

from collections.abc import Collection

from hetpipe_core.gpus import Inventory
from hetpipe_core.job import JobSpec
from hetpipe_core.plan import Plan
from hetpipe_core.planner.conditions import Links, NoPlanError
from hetpipe_core.profile import Profile

__all__ = ["Links", "NoPlanError", "make_plan"]


def make_plan(
    spec: JobSpec,
    inventory: Inventory,
    profile: Profile,
    *,
    links: Links | None = None,
    extra_headroom: float = 0.0,
    samples_per_step: int | None = None,
    coordinator_nodes: Collection[str] | None = None,
) -> Plan:
    """The fastest plan that fits, or `NoPlanError`. The same input gives the same plan.

    `extra_headroom` is a further share of each card's memory to leave free, such as 0.1 after running out of it.
    `samples_per_step` is an earlier synchronous plan's `sync.samples_per_wave`, which this one keeps.
    `coordinator_nodes` are the nodes on which server 0 may run; unset, it may run on any.
    """
    raise NotImplementedError
