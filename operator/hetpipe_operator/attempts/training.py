"""Watches an attempt that trains."""

from collections.abc import Mapping
from dataclasses import replace

from hetpipe_core.api.status import LeftOut
from hetpipe_core.formats.attempt import COORDINATOR, Attempt
from hetpipe_operator.attempts import obstacles, orders, progress, stopping
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.attempts.verdict import Cause, judge
from hetpipe_operator.builders.pods import Process
from hetpipe_operator.context import ReconcileContext
from hetpipe_operator.scheduling import commitment
from hetpipe_operator.scheduling.candidates import leave_out


def watch(job: ReconcileContext) -> None:
    pods = {pod.process: pod for pod in map(PodState, job.list_own("pods"))}
    coordinator = pods.get(COORDINATOR)
    if coordinator and coordinator.outcome and coordinator.outcome.reason == "Succeeded":
        _succeed(job, coordinator)
        return
    told = orders.load(job)
    if not isinstance(told, Attempt):
        return
    processes = orders.processes(told)
    since = next(
        (c.last_transition_time for c in job.status.conditions if (c.type, c.status) == ("Running", "True")), None
    )
    cause = judge(processes, pods, job.cluster.is_lost, since.timestamp() if since else None)
    if since is None and _drop_stale_profiles(job, told, processes, pods, cause):
        message = "The cached profile is of another image or other code, so the model is measured again"
        stopping.interrupt(job, Cause("ProfileOutdated", message, "cluster"))
    elif cause is not None:
        # The true cause is usually a status update behind its consequences.
        if cause.reason != "PeerLost" or job.lasted("peer lost", job.settings.patience_seconds):
            stopping.interrupt(job, learn(job, cause, pods))
    elif since is None:
        _await_training(job, told, pods)
    elif job.elapsed(job.status.progress_time or since, job.settings.progress_seconds):
        if report := progress.read(coordinator):
            progress.record(job, report)
        job.again(job.settings.progress_seconds)


def learn(job: ReconcileContext, cause: Cause, pods: Mapping[str, PodState]) -> Cause:
    """Notes what the next plan must do differently."""
    if cause.reason == "OutOfMemory":
        if job.spec.devices.kind != "gpu" or any(pod.killed_for_ram for pod in pods.values() if pod.name == cause.pod):
            job.update(out_of_ram=job.status.out_of_ram + 1)
        job.update(out_of_memory=job.status.out_of_memory + 1)
    elif cause.reason == "Rejected" and cause.node:
        job.notes.avoided.add(cause.node)
    elif cause.reason == "UnusableDevice" and job.spec.devices.kind != "cpu":
        leave_out(job, [LeftOut(node=cause.node, message=cause.message)])
        return replace(cause, blame="cluster")
    return cause


def _succeed(job: ReconcileContext, coordinator: PodState) -> None:
    if coordinator.outcome and coordinator.outcome.progress:
        progress.record(job, coordinator.outcome.progress)
    if job.spec.output:
        stopping.succeed(job, f"Copy the model with `hetpipe fetch -n {job.owner.namespace} {job.owner.name} DIR`")
    else:
        stopping.succeed(job, "The model was trained and is lost, since the job has no spec.output")


def _await_training(job: ReconcileContext, told: Attempt, pods: Mapping[str, PodState]) -> None:
    report = progress.read(pods.get(COORDINATOR))
    expected = [pods.get(process.name) for process in orders.processes(told)]
    if report and report.training and all(pod and pod.started for pod in expected):
        job.enter("Running", f"Training with {commitment.size(told.plan)}")
        job.update(setbacks=0)
        job.notes.avoided.clear()
        progress.record(job, report)
        job.again(job.settings.progress_seconds)
    else:
        obstacles.attend(job, told, pods, "Starting", commitment.starting_message(job, told.plan))


def _drop_stale_profiles(
    job: ReconcileContext, told: Attempt, processes: list[Process], pods: Mapping[str, PodState], cause: Cause | None
) -> bool:
    """What a tag stands for is known only once a pod runs it, and code on a volume cannot be fingerprinted at all.

    So a profile that is older than the job is dropped when the digest differs or the processes refuse the plan. Its
    successor is younger than the job, so this happens once.
    """
    running = {(p.image or told.spec.image, _digest(pods[p.name].image_id)) for p in processes if p.name in pods}
    stale = [
        cached
        for cached in job.attempt.cached_profiles
        if (cause is not None and cause.reason == "Refused")
        or any(image == cached.image and found not in ("", _digest(cached.image_id)) for image, found in running)
    ]
    for cached in stale:
        job.cache.drop(cached.name)
    return bool(stale)


def _digest(image_id: str) -> str:
    return image_id.rpartition(":")[2]
