"""Shows what keeps an attempt's pods from starting, and lets go of the GPUs if it lasts."""

from collections.abc import Mapping

from hetpipe_core.api.status import Phase
from hetpipe_core.formats.attempt import HTTP_PORT
from hetpipe_core.kube_api import ApiError
from hetpipe_operator.attempts import orders, stopping
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.attempts.verdict import Cause
from hetpipe_operator.builders.pods import Process, as_pod
from hetpipe_operator.context import ReconcileContext
from hetpipe_operator.scheduling import preflight

_SLOW = "SlowStart"
_UNHEARD = f"see the pods' logs, and check that the operator can reach them on port {HTTP_PORT}"


def attend(
    job: ReconcileContext, told: orders.Orders, pods: Mapping[str, PodState], phase: Phase, message: str
) -> None:
    """`message` is for when nothing is in the way."""
    job.again(job.settings.poll_seconds)
    waiting = [p for p in orders.processes(told) if p.role != "link" and not (p.name in pods and pods[p.name].started)]
    cause = _first_obstacle(job, told, waiting, pods)
    limit = job.spec.start_deadline_seconds
    if cause is None or cause.reason == _SLOW:
        job.notes.first_seen.pop("obstacle", None)
    elif job.lasted("obstacle", job.settings.patience_seconds):
        if cause.reason == "Unschedulable" and cause.node:
            job.notes.avoided.add(cause.node)
        stopping.interrupt(job, cause)
        return
    if job.elapsed(job.attempt.since, limit):
        detail = cause.message if cause else f"{waiting[0].name} did not start" if waiting else _UNHEARD
        late = f"{job.attempt.step} did not {'begin' if phase == 'Starting' else 'end'} within"
        message = f"{late} spec.startDeadlineSeconds ({limit} s): {detail}"
        job.notes.avoided.update(process.node for process in waiting[:1] if process.node)
        stopping.interrupt(job, Cause("StartDeadlineExceeded", message, "job"))
    else:
        job.enter(phase, cause.message if cause else message, waiting=cause.reason if cause else None)


def _first_obstacle(
    job: ReconcileContext, told: orders.Orders, waiting: list[Process], pods: Mapping[str, PodState]
) -> Cause | None:
    free = job.cluster.free_devices()
    for process in waiting:
        pod, where = pods.get(process.name), f"{process.name} on {process.node}"
        if pod is None:
            continue
        if pod.node is None and not pod.preempting and any(free[process.node or "", r] < 0 for r in process.devices):
            return Cause("GpuTaken", f"Another pod took the GPU planned for {where}", "cluster", pod.name, process.node)
        if trouble := pod.obstacle:
            return Cause(trouble.reason, f"{where} cannot start: {trouble.message}", "setback", pod.name, process.node)
    if not waiting or not job.elapsed(job.attempt.since, job.settings.retry_seconds):
        return None
    missing = next((process for process in waiting if process.name not in pods), None)
    return _refusal(job, told, missing) if missing else _warning(job, pods[waiting[0].name])


def _refusal(job: ReconcileContext, told: orders.Orders, server: Process) -> Cause | None:
    """A StatefulSet's status does not say why it has no pod, so ask as it would."""
    template = next(t for process, t in orders.templates(job, job.attempt.number, told) if process.name == server.name)
    try:
        job.api.create(job.at("pods"), as_pod(job.owner, job.attempt.number, server, template), dry_run=True)
    except ApiError as error:
        if not error.refusal:
            raise
        return Cause(*preflight.explain(error), "setback")
    return None


def _warning(job: ReconcileContext, pod: PodState) -> Cause | None:
    """Such as a volume that does not mount. It may pass, so it has until the start deadline."""
    about = f"involvedObject.uid={pod.raw['metadata']['uid']},type=Warning"
    events = [e for e in job.api.items(job.at("events"), fieldSelector=about) if e.get("reason") != "FailedScheduling"]
    if not events:
        return None
    newest = max(events, key=lambda event: event.get("lastTimestamp") or event.get("eventTime") or "")
    return Cause(_SLOW, f"{pod.process} on {pod.node} has not started: {newest.get('message')}", "setback")
