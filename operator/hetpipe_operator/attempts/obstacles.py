"""Shows what keeps an attempt's pods from starting, and lets go of the GPUs if it lasts."""

from collections.abc import Mapping

from hetpipe_core.formats.attempt import HTTP_PORT, Attempt
from hetpipe_core.kube_api import Api, ApiError
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.builders.orders import Orders, processes, templates
from hetpipe_operator.builders.pods import Process, as_pod
from hetpipe_operator.job.decision import Cause, Decision, again, enter
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import commitment, preflight
from hetpipe_operator.scheduling.usage import Cluster
from hetpipe_operator.settings import Settings

_SLOW = "SlowStart"
_UNHEARD = f"see the pods' logs, and check that the operator can reach them on port {HTTP_PORT}"

Pods = Mapping[str, PodState]


def await_start(
    job: JobView, orders: Orders, pods: Pods, api: Api, cluster: Cluster, settings: Settings, notes: Notes
) -> Decision:
    """For an attempt whose pods do not yet train, or have not yet reported."""
    started = {name for name, pod in pods.items() if pod.started}
    waiting = [process for process in processes(orders) if process.role != "link" and process.name not in started]
    cause = _in_statuses(waiting, pods, cluster)
    if cause is None and waiting and not job.seconds_left(job.attempt.since, settings.retry_seconds):
        missing = next((process for process in waiting if process.name not in pods), None)
        cause = _refusal(job, orders, missing, api) if missing else _warning(job, pods[waiting[0].name], api)

    if cause is None or cause.reason == _SLOW:
        notes.first_seen.pop("obstacle", None)
    elif not notes.seconds_left("obstacle", settings.patience_seconds):
        if cause.reason == "Unschedulable" and cause.node:
            notes.avoided.add(cause.node)
        return Decision(cause=cause)

    trains, limit = isinstance(orders, Attempt), job.spec.start_deadline_seconds
    if not job.seconds_left(job.attempt.since, limit):
        detail = cause.message if cause else f"{waiting[0].name} did not start" if waiting else _UNHEARD
        late = "Training did not begin" if trains else "Profiling did not end"
        notes.avoided.update(process.node for process in waiting[:1] if process.node)
        message = f"{late} within spec.startDeadlineSeconds ({limit} s): {detail}"
        return Decision(cause=Cause("StartDeadlineExceeded", message, "job"))
    message = cause.message if cause else commitment.starting_message(orders)
    shown = enter("Starting" if trains else "Profiling", message, waiting=cause.reason if cause else None)
    return shown + again(settings.poll_seconds)


def _in_statuses(waiting: list[Process], pods: Pods, cluster: Cluster) -> Cause | None:
    free = cluster.free_devices()
    for process in waiting:
        pod, where = pods.get(process.name), f"{process.name} on {process.node}"
        if pod is None:
            continue
        overbooked = any(free[process.node or "", resource] < 0 for resource in process.devices)
        if pod.node is None and not pod.preempting and overbooked:
            return Cause("GpuTaken", f"Another pod took the GPU planned for {where}", "cluster", pod.name, process.node)
        if trouble := pod.obstacle:
            return Cause(trouble.reason, f"{where} cannot start: {trouble.message}", "setback", pod.name, process.node)
    return None


def _refusal(job: JobView, orders: Orders, server: Process, api: Api) -> Cause | None:
    """A StatefulSet's status does not say why it has no pod, so ask as it would."""
    number = job.attempt.number
    built = templates(job.owner, number, orders, preflight.read_limits(job, api))
    template = next(template for process, template in built if process.name == server.name)
    try:
        api.create(job.at("pods"), as_pod(job.owner, number, server, template), dry_run=True)
    except ApiError as error:
        if not error.refusal:
            raise
        return Cause(*preflight.explain(error), "setback")
    return None


def _warning(job: JobView, pod: PodState, api: Api) -> Cause | None:
    """The pod's newest warning, such as of a volume that does not mount. It may pass before the start deadline."""
    about = f"involvedObject.uid={pod.raw['metadata']['uid']},type=Warning"
    events = [e for e in api.items(job.at("events"), fieldSelector=about) if e.get("reason") != "FailedScheduling"]
    if not events:
        return None
    newest = max(events, key=lambda event: event.get("lastTimestamp") or event.get("eventTime") or "")
    return Cause(_SLOW, f"{pod.process} on {pod.node} has not started: {newest.get('message')}", "setback")
