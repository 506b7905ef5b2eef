"""Removes the pods of an attempt that has ended, and keeps the log of the one that failed."""

from hetpipe_core.api.pod_template import MAIN_CONTAINER
from hetpipe_core.api.status import Holding
from hetpipe_core.formats.attempt import COORDINATOR
from hetpipe_core.kube_api import TRANSIENT, Api, ApiError, Object
from hetpipe_operator import labels
from hetpipe_operator.attempts import progress
from hetpipe_operator.attempts.pod_state import PodState, list_pods
from hetpipe_operator.builders.pods import orders_name
from hetpipe_operator.job import endings
from hetpipe_operator.job.decision import NOTHING, Decision, again, announce, update
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling.usage import Cluster, is_device
from hetpipe_operator.settings import Settings

_LOG_LINES = 500
_LOG_BYTES = 200_000


def drain(job: JobView, api: Api, cluster: Cluster, settings: Settings) -> Decision:
    """The attempt is over when no pod that is left can hold a GPU of a live node."""
    pods = list_pods(job, api)
    last_words = next((pod.outcome for pod in pods if pod.process == COORDINATOR), None)
    decision = progress.record(job, last_words.progress if last_words else None)
    failed = _failed_pod(job, pods)
    if failed:
        decision += _keep_log(job, failed, api)

    had_sets = remove_sets(job, [pod for pod in pods if pod.role == "server"], api)
    if coordinator := _saving_coordinator(job, pods, cluster):
        _release(job, coordinator, False, api, cluster, settings)
        return decision + again(settings.poll_seconds)
    kept = failed if failed and failed.role != "server" else None
    lingering = [pod for pod in pods if not _release(job, pod, pod is kept, api, cluster, settings)]
    decision += _settle_blame(job, cluster, all_gone=not lingering)
    if all(pod.role == "server" for pod in lingering):
        for name in cluster.device_claims_of(job.owner.namespace, job.owner.uid):
            api.delete(job.at("resourceclaims", name))
        if job.finished or job.status.phase == "Suspended":
            decision += Decision(attempt={"holdings": list(map(_without_devices, job.attempt.holdings))})
    if had_sets or lingering:  # a StatefulSet may have made one more pod
        return decision + again(settings.poll_seconds)

    if job.attempt.roster:
        _remove_earlier_orders(job, api)
    if job.after(decision).finished:
        api.delete(job.at("services", job.owner.base))
    return decision + Decision(attempt={"state": "Over", "holdings": [], "cached_profiles": [], "grace_seconds": None})


def _saving_coordinator(job: JobView, pods: list[PodState], cluster: Cluster) -> PodState | None:
    """Server 0 of an elastic attempt, while it may be writing the last checkpoint.

    It is stopped before the others. A member that got its signal first would leave, and take its state with it.
    """
    pod = next((pod for pod in pods if pod.process == COORDINATOR and pod.running), None)
    if pod is None or job.attempt.roster is None or job.attempt.grace_seconds is not None:
        return None
    in_time = job.seconds_left(job.attempt.since, pod.grace_seconds)
    return pod if in_time and not cluster.is_lost(pod.node or "") else None


def _remove_earlier_orders(job: JobView, api: Api) -> None:
    """An operator that died before it could write the status may also have left the next revision's."""
    for revision in (*job.roster.stored, job.roster.revision + 1):
        api.delete(job.at("configmaps", orders_name(job.owner, job.attempt.number, True, revision)))


def remove_sets(job: JobView, servers: list[PodState], api: Api, only: str | None = None) -> bool:
    """Whether the attempt, or `only` this process, had StatefulSets. They go before the pods that they would replace.

    The job adopts the pods first. The garbage collector would delete them with their whole grace period, and kubelets
    do not shorten one that has begun.
    """
    chosen = labels.selector(job.owner.selector(job.attempt.number))
    sets = list(api.items(job.at("statefulsets"), labelSelector=chosen))
    sets = [
        raw for raw in sets if only is None or raw["metadata"]["name"] == job.owner.name_of(job.attempt.number, only)
    ]
    if not sets:
        return False
    for pod in servers:
        owners = pod.raw["metadata"].get("ownerReferences", [])
        if not pod.deleting and job.owner.reference() not in owners:
            api.patch(job.at("pods", pod.name), {"metadata": {"ownerReferences": [*owners, job.owner.reference()]}})
    for raw in sets:
        api.delete(job.at("statefulsets", raw["metadata"]["name"]))
    return True


def _without_devices(holding: Holding) -> Holding:
    requests = {name: count for name, count in holding.requests.items() if not is_device(name)}
    return holding.model_copy(update={"requests": requests})


def _settle_blame(job: JobView, cluster: Cluster, all_gone: bool) -> Decision:
    """A silent process that its kubelet can still remove was not on a dead node."""
    last = job.status.last_interruption
    if last is None or last.counted is not None or job.finished:
        return NOTHING
    if lost := [holding.node for holding in job.attempt.holdings if cluster.is_lost(holding.node)]:
        message = f"The node {lost[0]} is lost"
        verdict = last.model_copy(update={"reason": "NodeLost", "message": message, "node": lost[0], "counted": False})
        return update(last_interruption=verdict) + announce("NodeLost", message, warning=True)
    return endings.count(job, last) if all_gone else NOTHING


def _release(job: JobView, pod: PodState, keep: bool, api: Api, cluster: Cluster, settings: Settings) -> bool:
    """Whether the pod is out of the way."""
    at, since = job.at("pods", pod.name), job.attempt.since
    if pod.finished and keep:
        return True
    if pod.node is not None and cluster.is_lost(pod.node):
        api.delete(at, gracePeriodSeconds=0)  # no kubelet will confirm it; the attempt's number fences it off
        return True
    if keep:
        if pod.raw["spec"].get("activeDeadlineSeconds") != 1:  # ends the sidecars, and leaves the logs
            api.patch(at, {"spec": {"activeDeadlineSeconds": 1}})
        return not job.seconds_left(since, pod.grace_seconds + settings.patience_seconds)
    grace = min(job.attempt.grace_seconds or pod.grace_seconds, pod.grace_seconds)
    if grace < pod.raw["metadata"].get("deletionGracePeriodSeconds", grace + 1):
        api.delete(at, gracePeriodSeconds=grace)
    # Longer than Kubernetes takes to notice a dead node. A pod that outstays this still counts as holding its GPU.
    return pod.finished or not job.seconds_left(since, grace + 3 * settings.patience_seconds)


def _failed_pod(job: JobView, pods: list[PodState]) -> PodState | None:
    last = job.status.last_interruption
    if last is None or last.attempt != job.attempt.number or not last.counted:
        return None
    return next((pod for pod in pods if pod.name == last.pod and pod.outcome and not pod.deleting), None)


def _keep_log(job: JobView, pod: PodState, api: Api) -> Decision:
    """A failed pod stays for its log. A server's goes with its StatefulSet, so its log is copied."""
    assert job.status.last_interruption is not None
    if pod.role != "server":
        command = f"kubectl -n {job.owner.namespace} logs {pod.name} -c {MAIN_CONTAINER}"
    elif not (command := copy_log(job, pod, api)):
        return NOTHING
    return update(last_interruption=job.status.last_interruption.model_copy(update={"log": command}))


def copy_log(job: JobView, pod: PodState, api: Api) -> str:
    """Into a ConfigMap of the pod's name. Returns a command that prints the copy, or nothing if none was made."""
    query = {"container": MAIN_CONTAINER, "previous": str(pod.restarted).lower(), "tailLines": str(_LOG_LINES)}
    try:
        text = api.text(job.at("pods", pod.name) + "/log", limitBytes=str(_LOG_BYTES), **query)
    except TRANSIENT:
        return ""
    body: Object = {"metadata": job.owner.metadata(pod.name, job.attempt.number), "data": {"log": text}}
    body["metadata"]["labels"][labels.PROCESS] = pod.process
    try:
        api.ensure(job.at("configmaps"), body)
    except ApiError as error:
        if not error.refusal:
            raise
        return ""
    return f"kubectl -n {job.owner.namespace} get configmap {pod.name} -o jsonpath='{{.data.log}}'"
