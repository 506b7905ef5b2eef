"""Turns a job, an inventory of devices and a profile into a plan.

Read `make_plan` below, then `inputs`, `cost`, `partition`, `search` and `report`. Each uses only those before it.
"""

from collections.abc import Collection

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import PLAN_VERSION, Alternative, Plan
from hetpipe_core.formats.profile import Profile
from hetpipe_core.gpus import Inventory
from hetpipe_core.planner.inputs.conditions import Links, NoPlanError
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.profile_file import check_profile, load_profile
from hetpipe_core.planner.report.all_reduce import all_reduce
from hetpipe_core.planner.report.assembly import assemble
from hetpipe_core.planner.report.refusal import check_job, no_plan
from hetpipe_core.planner.search.schedules import best_schedule

__all__ = ["Links", "NoPlanError", "load_profile", "make_plan"]


def make_plan(
    spec: JobSpec,
    inventory: Inventory,
    profile: Profile,
    *,
    links: Links | None = None,
    extra_headroom: float = 0.0,
    samples_per_step: int | None = None,
    coordinator_nodes: Collection[str] | None = None,
    plan_version: int = PLAN_VERSION,
) -> Plan:
    """The fastest plan that fits, or `NoPlanError`. The same input gives the same plan.

    `extra_headroom` is a further share of each card's memory to leave free, such as 0.1 after running out of it.
    `samples_per_step` is an earlier synchronous plan's `sync.samples_per_wave`, which this one keeps.
    `coordinator_nodes` are the nodes on which server 0 may run; unset, it may run on any.
    `plan_version` is the newest format that the job's images read. With 1, the plan suits release 1's runtime.
    """
    check_profile(profile)
    problem = Problem(
        spec, inventory, profile, links, extra_headroom, samples_per_step, coordinator_nodes, plan_version
    )
    check_job(problem)
    chosen, by_policy = best_schedule(problem)
    if chosen is None:
        raise no_plan(problem.with_microbatches() if problem.may_split else problem)
    alternatives = [
        Alternative(
            name=name,
            devices=sum(map(len, found.layout.grouping)) if found else 0,
            samples_per_second=found.samples_per_second if found else None,
        )
        for name, found in by_policy.items()
    ]
    return assemble(problem, chosen, [*alternatives, all_reduce(problem)])
