"""What the next plan must do differently after an attempt has failed."""

import re
from collections.abc import Mapping
from dataclasses import replace

from hetpipe_core.api.status import LeftOut
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.job.decision import Cause, Decision, update
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling.candidates import leave_out

_HOST_ALLOCATION = re.compile(r"can't allocate memory|(?<![A-Za-z])MemoryError")
_SAMPLES_PER_STEP = re.compile(r"samples per step: ([1-9][0-9]{0,14})")
_FOREIGN_FOLDER = "written by another job"


def learn(job: JobView, cause: Cause, pods: Mapping[str, PodState], notes: Notes) -> Decision:
    """Ends the attempt for this cause. It is not held against the job if the next plan can avoid it."""
    if cause.reason == "OutOfMemory":
        return _more_room(job, cause, pods) + Decision(cause=cause)
    if cause.reason == "UnusableDevice" and job.spec.devices.kind != "cpu":
        card = LeftOut(node=cause.node, message=cause.message)
        return leave_out(job, [card]) + Decision(cause=replace(cause, blame="cluster"))
    if cause.reason == "Rejected" and cause.node:
        notes.avoided.add(cause.node)
    if cause.reason == "Refused":
        return _after_refusal(job, cause)
    return Decision(cause=cause)


def concerns_output(cause: Cause) -> bool:
    """Whether a refusal is about the output folder or the checkpoint, which no new profile would mend."""
    return _FOREIGN_FOLDER in cause.message or _SAMPLES_PER_STEP.search(cause.message) is not None


def _more_room(job: JobView, cause: Cause, pods: Mapping[str, PodState]) -> Decision:
    killed = any(pod.killed_for_ram for pod in pods.values() if pod.name == cause.pod)
    if killed or _HOST_ALLOCATION.search(cause.message) or job.spec.devices.kind == "cpu":
        return update(out_of_ram=job.status.out_of_ram + 1)
    return update(out_of_memory=job.status.out_of_memory + 1)


def _after_refusal(job: JobView, cause: Cause) -> Decision:
    """Only server 0 can read the checkpoint, so the operator learns its samples per step from a refusal."""
    wanted = _SAMPLES_PER_STEP.search(cause.message)
    if wanted and job.status.samples_per_step is None:
        message = f"The checkpoint has {wanted[1]} samples per step, so the job is planned again to keep them"
        return update(samples_per_step=int(wanted[1])) + Decision(cause=Cause("Replanned", message, "cluster"))
    if _FOREIGN_FOLDER in cause.message and "resumeFrom" not in cause.message:  # an image of release 1 does not say
        advice = "To go on from it, apply the job with another output folder, and this one as checkpoint.resumeFrom"
        cause = replace(cause, message=f"{cause.message}. {advice}")
    return Decision(cause=cause)
