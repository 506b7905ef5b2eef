"""Profiles and plans a local job in a process of its own, so that the launcher holds no model and no CUDA context."""

from collections.abc import Callable
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from hetpipe.failures import outcome_of
from hetpipe.launch.local.child import Child
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import Outcome
from hetpipe_core.formats.plan import Plan

PROFILER = "profiler"


def plan_locally(
    spec: JobSpec, out: Path, nodes: Path | None, profile: Path | None, samples_per_step: int | None
) -> Plan | Outcome:
    child = Child(PROFILER, out, _plan, spec, nodes, profile, samples_per_step)
    try:
        while not (news := child.read()):
            wait([child.news, child.process.sentinel])
        result: Plan | Outcome = news[0]
        return result
    finally:
        child.close()


def _plan(
    send: Callable[[Any], None], spec: JobSpec, nodes: Path | None, profile: Path | None, samples_per_step: int | None
) -> None:
    from hetpipe.launch.local.inputs import job_inputs
    from hetpipe_core.planner import make_plan

    try:
        send(make_plan(spec, *job_inputs(spec, nodes, profile), samples_per_step=samples_per_step))
    except BaseException as error:
        send(outcome_of(PROFILER, error, "UserCode"))
