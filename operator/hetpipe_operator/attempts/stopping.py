"""Ending an attempt: what it counts as, and letting go of its pods."""

from typing import Literal

from hetpipe_core.api.pod_template import MAIN_CONTAINER
from hetpipe_core.api.status import Interruption
from hetpipe_core.formats.attempt import COORDINATOR
from hetpipe_core.kube_api import TRANSIENT, ApiError, Object
from hetpipe_operator import labels
from hetpipe_operator.attempts import progress
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.attempts.verdict import Cause
from hetpipe_operator.context import Event, ReconcileContext
from hetpipe_operator.scheduling.usage import is_device

SHORT_GRACE_SECONDS = 5
"""For a broken attempt, which can no longer write a checkpoint."""
_LOG_LINES = 500
_LOG_BYTES = 200_000


def stop(job: ReconcileContext, grace_seconds: int | None = None) -> None:
    if job.status.attempt is not None and job.attempt.state in ("Planned", "Launched"):
        job.update_attempt(state="Stopping", grace_seconds=grace_seconds)


def succeed(job: ReconcileContext, message: str) -> None:
    _finish(job, "Succeeded", "Trained", message)
    stop(job, SHORT_GRACE_SECONDS)


def fail(job: ReconcileContext, reason: str, message: str) -> None:
    _finish(job, "Failed", reason, message)
    job.events.append(Event(reason, message, warning=True))
    stop(job)


def interrupt(job: ReconcileContext, cause: Cause) -> None:
    trained = job.status.phase == "Running"
    message = cause.message[:1500]
    interruption = Interruption(
        reason=cause.reason,
        message=message,
        time=job.now,
        attempt=job.attempt.number,
        counted=None if cause.blame == "unknown" else False,
        pod=cause.pod,
        node=cause.node,
        traceback=cause.traceback,
    )
    paused = cause.blame in ("setback", "job") and not trained
    job.update(last_interruption=interruption, restarts=job.status.restarts + 1, setbacks=job.status.setbacks + paused)
    stop(job, None if cause.graceful else SHORT_GRACE_SECONDS)
    if cause.blame == "setback":
        job.enter("Pending", message, waiting=cause.reason)
        return
    if cause.blame != "fatal":
        job.events.append(Event(cause.reason, message, warning=True))
    job.enter("Restarting", message)
    if cause.blame in ("job", "fatal"):
        _count(job, interruption, fatal=cause.blame == "fatal")


def drain(job: ReconcileContext) -> None:
    """Remove the attempt's pods. It is over when none that is left can hold a GPU of a live node."""
    pods = [PodState(raw) for raw in job.list_own("pods")]
    for pod in pods:
        if pod.process == COORDINATOR and pod.outcome and pod.outcome.progress:
            progress.record(job, pod.outcome.progress)
    kept = _keep_log(job, pods)
    sets = job.list_own("statefulsets")
    if sets:
        _remove_sets(job, sets, [pod for pod in pods if pod.role == "server"])
    lingering = [pod for pod in pods if not _release(job, pod, keep=pod is kept)]
    _settle_blame(job, all_gone=not lingering)
    if sets or lingering:  # a StatefulSet may have made one more pod
        if (job.finished or job.status.phase == "Suspended") and all(pod.role == "server" for pod in lingering):
            _free_devices(job)
        job.again(job.settings.poll_seconds)
        return
    if job.finished:
        job.api.delete(job.at("services", job.owner.base))
    job.update_attempt(state="Over", holdings=[], cached_profiles=[], grace_seconds=None)


def _remove_sets(job: ReconcileContext, sets: list[Object], servers: list[PodState]) -> None:
    """They go before their pods, which they would replace.

    The job adopts the pods first. The garbage collector would delete them with their whole grace period, and kubelets
    do not shorten one that has begun.
    """
    for pod in servers:
        owners = pod.raw["metadata"].get("ownerReferences", [])
        if not pod.deleting and job.owner.reference() not in owners:
            job.api.patch(job.at("pods", pod.name), {"metadata": {"ownerReferences": [*owners, job.owner.reference()]}})
    for raw in sets:
        job.api.delete(job.at("statefulsets", raw["metadata"]["name"]))


def _free_devices(job: ReconcileContext) -> None:
    holdings = [
        holding.model_copy(update={"requests": {k: v for k, v in holding.requests.items() if not is_device(k)}})
        for holding in job.attempt.holdings
    ]
    job.update(attempt=job.attempt.model_copy(update={"holdings": holdings}))


def _finish(job: ReconcileContext, phase: Literal["Succeeded", "Failed"], reason: str, message: str) -> None:
    job.enter(phase, message)
    job.set_condition(phase, True, reason, message)
    job.update(completion_time=job.now)
    job.in_line = False
    job.again(0)


def _count(job: ReconcileContext, interruption: Interruption, fatal: bool = False) -> None:
    job.update(last_interruption=interruption.model_copy(update={"counted": True}), failures=job.status.failures + 1)
    if fatal or job.status.failures > job.spec.backoff_limit:
        job.update(restarts=job.status.restarts - 1)
        fail(job, interruption.reason if fatal else "BackoffLimitExceeded", interruption.message)


def _settle_blame(job: ReconcileContext, all_gone: bool) -> None:
    """A silent process that its kubelet can still remove was not on a dead node."""
    last = job.status.last_interruption
    if last is None or last.counted is not None or job.finished:
        return
    if lost := [holding.node for holding in job.attempt.holdings if job.cluster.is_lost(holding.node)]:
        verdict = {"reason": "NodeLost", "message": f"The node {lost[0]} is lost", "node": lost[0], "counted": False}
        job.update(last_interruption=last.model_copy(update=verdict))
        job.events.append(Event("NodeLost", str(verdict["message"]), warning=True))
    elif all_gone:
        _count(job, last)


def _release(job: ReconcileContext, pod: PodState, keep: bool) -> bool:
    """Whether the pod is out of the way."""
    at = job.at("pods", pod.name)
    lost = pod.node is not None and job.cluster.is_lost(pod.node)
    if pod.finished and keep:
        return True
    if lost:
        job.api.delete(at, gracePeriodSeconds=0)  # no kubelet will confirm it; the attempt's number fences it off
        return True
    if keep:
        if pod.raw["spec"].get("activeDeadlineSeconds") != 1:  # ends the sidecars, and leaves the logs
            job.api.patch(at, {"spec": {"activeDeadlineSeconds": 1}})
        return job.elapsed(job.attempt.since, pod.grace_seconds + job.settings.patience_seconds)
    grace = min(job.attempt.grace_seconds or pod.grace_seconds, pod.grace_seconds)
    if grace < pod.raw["metadata"].get("deletionGracePeriodSeconds", grace + 1):
        job.api.delete(at, gracePeriodSeconds=grace)
    # Longer than Kubernetes takes to notice a dead node. A pod that outstays this still counts as holding its GPU.
    return pod.finished or job.elapsed(job.attempt.since, grace + 3 * job.settings.patience_seconds)


def _keep_log(job: ReconcileContext, pods: list[PodState]) -> PodState | None:
    """The failed pod, if it is to stay for its log."""
    last = job.status.last_interruption
    if last is None or last.attempt != job.attempt.number or not last.counted:
        return None
    pod = next((pod for pod in pods if pod.name == last.pod and pod.outcome and not pod.deleting), None)
    if pod is None:
        return None
    kubectl = f"kubectl -n {job.owner.namespace}"
    if pod.role != "server":
        job.update(last_interruption=last.model_copy(update={"log": f"{kubectl} logs {pod.name} -c {MAIN_CONTAINER}"}))
        return pod
    if _copy_log(job, pod):
        command = f"{kubectl} get configmap {pod.name} -o jsonpath='{{.data.log}}'"
        job.update(last_interruption=last.model_copy(update={"log": command}))
    return None


def _copy_log(job: ReconcileContext, pod: PodState) -> bool:
    """A server's pod goes with its StatefulSet."""
    query = {"container": MAIN_CONTAINER, "previous": str(pod.restarted).lower(), "tailLines": str(_LOG_LINES)}
    try:
        text = job.api.text(job.at("pods", pod.name) + "/log", limitBytes=str(_LOG_BYTES), **query)
    except TRANSIENT:
        return False
    body: Object = {"metadata": job.owner.metadata(pod.name, job.attempt.number), "data": {"log": text}}
    body["metadata"]["labels"][labels.PROCESS] = pod.process
    try:
        job.api.ensure(job.at("configmaps"), body)
    except ApiError as error:
        if not error.refusal:
            raise
        return False
    return True
