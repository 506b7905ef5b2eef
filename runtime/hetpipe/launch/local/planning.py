"""Profiles and plans a local job in a process of its own, so that the launcher holds no model and no CUDA context."""

from collections.abc import Callable
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

from hetpipe.failures import outcome_of
from hetpipe.launch.local.child import Child
from hetpipe.launch.local.resuming import ResumePoint
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import Outcome
from hetpipe_core.formats.plan import Plan, keep_rule
from hetpipe_core.formats.profile import Division, Profile
from hetpipe_core.gpus import Inventory, read_inventory

PROFILER = "profiler"


class Planned(NamedTuple):
    plan: Plan
    inventory: Inventory
    profile: Profile
    from_cache: bool = False
    """Whether an earlier run's profile served, so that nothing was measured."""


def plan_locally(
    spec: JobSpec, out: Path, nodes: Path | None, profile: Path | None, earlier: ResumePoint | None
) -> Planned | Outcome:
    child = Child(PROFILER, out, _send_plan, spec, nodes, profile, earlier)
    try:
        while not (messages := child.read()):
            wait([child.news, child.process.sentinel])
        result: Planned | Outcome = messages[0]
        return result
    finally:
        child.close()


def _send_plan(send: Callable[[Any], None], *arguments: Any) -> None:
    try:
        send(_plan(*arguments))
    except BaseException as error:
        send(outcome_of(PROFILER, error, "UserCode"))


def _plan(spec: JobSpec, nodes: Path | None, profile: Path | None, earlier: ResumePoint | None) -> Planned:
    # Only this process needs the planner and the profiler, which take long to import.
    from hetpipe.launch.local.inputs import plan_here, this_machine
    from hetpipe.launch.local.profile_cache import ProfileCache
    from hetpipe_core.planner import load_profile, make_plan

    earlier = earlier or ResumePoint(samples_per_step=None, division=None, pinned=None)
    inventory = read_inventory(nodes, spec) if nodes else this_machine(spec)
    cache, ruled = ProfileCache(), keep_rule(spec, earlier.rule)
    profiles = [load_profile(profile)] if profile else []

    def measure(_: JobSpec, division: Division | None) -> Profile:
        profiles.append(cache.measure(spec, division or earlier.division))
        return profiles[-1]

    if profile:
        plan = make_plan(ruled, inventory, profiles[0], samples_per_step=earlier.samples_per_step)
    else:
        plan = plan_here(ruled, inventory, measure, samples_per_step=earlier.samples_per_step)
    if earlier.pinned:
        plan = earlier.pinned.choose(spec, plan)
    return Planned(plan, inventory, profiles[-1], from_cache=profile is None and not cache.measured)
