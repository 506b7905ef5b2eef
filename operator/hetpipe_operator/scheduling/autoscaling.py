"""Asks a node autoscaler for cards that do not exist yet.

An autoscaler adds nodes only for pods that cannot be scheduled, and a planned pod names its node. So the job makes
placeholders, which name none. They go as soon as the cluster has enough cards, and the job then queues as usual.
"""

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.pod_template import MAIN_CONTAINER, main_container, merge, with_defaults
from hetpipe_core.gpus import GPU_TOLERATION
from hetpipe_core.gpus.labels import NVIDIA
from hetpipe_core.kube_api import Api, ApiError, Object
from hetpipe_operator import labels
from hetpipe_operator.builders.resources import Limits, requirements
from hetpipe_operator.job.decision import Wait
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.owner import Owner
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import preflight
from hetpipe_operator.scheduling.usage import Cluster
from hetpipe_operator.settings import Settings

_REASON = "ScalingUp"
_SCHEDULING = ("nodeSelector", "affinity", "tolerations", "priorityClassName", "runtimeClassName", "schedulerName")
_IDENTITY = ("securityContext", "serviceAccountName", "imagePullSecrets")
_LIKE_A_STAGE = {"cpu": 1000, "memory": 2 * 2**30}


def ask_for_cards(
    job: JobView, spec: JobSpec, shortage: str, api: Api, cluster: Cluster, settings: Settings, notes: Notes
) -> Wait:
    """For a job whose `devices.min` is more than the cluster has. `shortage` says so."""
    count, limit = spec.devices.min, spec.start_deadline_seconds
    if count > settings.most_placeholders or job.label(labels.KUEUE_QUEUE):  # placeholders would pass by the quota
        return Wait("CannotFit", shortage)
    # Some placeholders hold cards that exist. If no node comes, other jobs get those half of the time.
    rounds, elapsed = divmod(notes.seconds_since("placeholders"), limit)
    if rounds % 2:
        return Wait("CannotFit", f"{shortage}. No autoscaler added any within {limit} s", limit - elapsed)
    names = {job.owner.name_of(0, f"{labels.PLACEHOLDER}-{index}") for index in range(count)}
    try:
        if missing := sorted(names - cluster.placeholders_of(job.key)):
            limits = preflight.read_limits(job, api)
            for name in missing:
                api.ensure(job.at("pods"), _placeholder(job.owner, name, spec, limits))
    except ApiError as error:
        if not error.refusal:
            raise
        return Wait(*preflight.explain(error), settings.patience_seconds * 10)
    return Wait(_REASON, f"{shortage}. {count} placeholder pods ask the autoscaler for more", limit - elapsed)


def withdraw_placeholders(job: JobView, api: Api, cluster: Cluster) -> None:
    if job.reason("Waiting") != _REASON:
        for name in cluster.placeholders_of(job.key):
            api.delete(job.at("pods", name), gracePeriodSeconds=0)


def _placeholder(owner: Owner, name: str, spec: JobSpec, limits: Limits) -> Object:
    """It runs the job's own image, so a new node has pulled that by the time the job starts."""
    template = spec.pod_template or {}
    own = template.get("spec") or {}
    resources = main_container(template).get("resources") or {}
    requests, ceilings = requirements(_LIKE_A_STAGE, resources, limits, slack=1)
    main = {
        "name": MAIN_CONTAINER,
        "image": spec.image,
        "command": ["python", "-c", "import signal; signal.pause()"],
        "resources": merge(resources, {"requests": requests, "limits": ceilings | {NVIDIA: "1"}, "claims": None}),
    }
    kept = {"metadata": template.get("metadata"), "spec": {key: own.get(key) for key in (*_SCHEDULING, *_IDENTITY)}}
    fixed = {
        "metadata": merge(owner.metadata(name, 0), {"labels": {labels.ROLE: labels.PLACEHOLDER}, "namespace": None}),
        "spec": {"containers": [main], "tolerations": [GPU_TOLERATION], "terminationGracePeriodSeconds": 0},
    }
    return with_defaults(merge(kept, fixed))
