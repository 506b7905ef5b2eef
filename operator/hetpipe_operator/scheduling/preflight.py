"""Checks a job's templates by creating pods in a dry run, before it takes a place in the queue."""

import json
import re
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hetpipe_core.api.job import PLURAL, JobSpec
from hetpipe_core.api.pod_template import ASSIGNED_USER, main_container, merge
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import COORDINATOR, StageId
from hetpipe_core.gpus.labels import AMD, NVIDIA
from hetpipe_core.gpus.scheduling import Template
from hetpipe_core.kube_api import Api, ApiError, Object
from hetpipe_operator import labels
from hetpipe_operator.builders import training
from hetpipe_operator.builders.pods import Process, as_pod
from hetpipe_operator.builders.resources import Limits
from hetpipe_operator.job.decision import Wait
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.settings import Settings

_STAGE = Process(str(StageId(0, 0)), "stage", None, cpu_millis=250, ram_mib=512)
_SERVER = Process(COORDINATOR, "server", None, cpu_millis=250, ram_mib=512)
_HOW_TO_EDIT = "To mend it, suspend the job, edit it and resume it"
_RESERVED = {"image": "set spec.image", "command": "set spec.task", "args": "set spec.args"}
_ASSIGNED = {"metadata": {"annotations": ASSIGNED_USER}}
_SCHEDULING = ("nodeSelector", "tolerations")


class Checked(NamedTuple):
    """A job whose pods the cluster accepts."""

    spec: JobSpec
    """What its pods are built from: the job's own, with the chart's defaults under its template."""
    placement: JobSpec
    """The same with the scheduling rules that the cluster adds, as for a runtime class."""
    priority: int
    priority_class: str | None

    def tolerating(self, tolerations: Sequence[Object]) -> "Checked":
        if not tolerations:
            return self
        more = {"spec": {"tolerations": list(tolerations)}}
        return self._replace(spec=_with_template(self.spec, more), placement=_with_template(self.placement, more))


class DryRuns:
    """Recent results, so that a thousand jobs with one template do not make a thousand dry runs."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._results: dict[object, Object] = {}
        self._since = time.monotonic()

    def result(self, question: object, run: Callable[[], Object]) -> Object:
        if time.monotonic() - self._since > self._seconds:
            self._results, self._since = {}, time.monotonic()
        results = self._results
        if question not in results:
            results[question] = run()
        return results[question]


def check(job: JobView, api: Api, settings: Settings, dry_runs: DryRuns, notes: Notes) -> Checked:
    own, last = job.spec, job.status.last_interruption
    question = (
        job.owner.namespace,
        job.label(labels.KUEUE_QUEUE),
        json.dumps([own.image, own.devices.kind, own.pod_template, own.server_pod_template]),
        own.output and own.output.claim_name,
        last.time if last and last.reason == "Gated" else None,  # Kueue came after the last dry run
    )
    if notes.dry_run is None or notes.dry_run[0] != question:
        notes.dry_run = (question, dry_runs.result(question, lambda: _dry_run(job, api, settings)))
    found = notes.dry_run[1]
    spec = _with_template(own, _ASSIGNED if found["assignsUser"] else None, under=settings.pod_defaults)
    placement = _with_template(spec, {"spec": {key: found[key] for key in _SCHEDULING}})
    return Checked(spec, placement, found["priority"] or 0, found["priorityClassName"])


def read_limits(job: JobView, api: Api) -> Limits:
    return Limits.of(api.items(job.at("limitranges")))


def explain(error: ApiError) -> tuple[str, str]:
    """A reason and a message for a refusal."""
    if re.search("(exceeded|failed|insufficient|unknown for) quota", str(error)):
        return "QuotaExceeded", f"A quota of the namespace stands in the way: {error}"
    if re.search(r"(usage|request ratio) per (Container|Pod)", str(error)):
        advice = "Have it raised, or spread the model over more cards with spec.plan.stagesPerWorker"
        return "LimitRange", f"A LimitRange of the namespace stands in the way: {error}. {advice}"
    if error.status in (400, 422) and not re.search("denied (the )?request", str(error)):
        return "InvalidTemplate", f"spec.podTemplate or spec.serverPodTemplate is not valid: {error}. {_HOW_TO_EDIT}"
    return "AdmissionRefused", f"The cluster refuses the job's pods: {error}"


def _with_template(spec: JobSpec, over: Object | None, under: Object | None = None) -> JobSpec:
    if not (over or under):
        return spec
    return spec.model_copy(update={"pod_template": merge(under, spec.pod_template, over)})


def _dry_run(job: JobView, api: Api, settings: Settings) -> Object:
    """What the cluster adds to the job's pods, and whether it insists on choosing their user."""
    _check_shapes(job, settings)
    limits, assigns_user = read_limits(job, api), _unsets_user(job.spec.pod_template)

    def create(extra: Object | None) -> Object:
        spec = _with_template(job.spec, extra, under=settings.pod_defaults)
        for process in (_SERVER, _STAGE):
            pod = as_pod(job.owner, 0, process, training.template(job.owner, 0, spec, process, limits))
            admitted = api.create(job.at("pods"), pod, dry_run=True)
        Template.for_servers(spec)
        return admitted

    try:
        try:
            pod = create(_ASSIGNED if assigns_user else None)
        except ApiError as error:
            # OpenShift gives each namespace a range of IDs, and refuses a pod that names others.
            if assigns_user or not (error.refusal and re.search("runAsUser|runAsGroup|fsGroup", str(error))):
                raise
            pod, assigns_user = create(_ASSIGNED), True
    except HetPipeError as error:
        raise Wait("InvalidTemplate", f"{error}. {_HOW_TO_EDIT}") from None
    except ApiError as error:
        if not error.refusal:
            raise
        raise Wait(*explain(error), settings.retry_seconds) from None
    _check_not_gated(job, pod, api, settings)
    added = {key: pod["spec"].get(key) for key in (*_SCHEDULING, "priority", "priorityClassName")}
    return added | {"assignsUser": assigns_user}


def _unsets_user(template: Object | None) -> bool:
    context = ((template or {}).get("spec") or {}).get("securityContext")
    return isinstance(context, dict) and context.get("runAsUser", 0) is None


def _check_not_gated(job: JobView, pod: Object, api: Api, settings: Settings) -> None:
    """Kueue admits the pods of a job that it does not know one by one, which could leave it half started for ever."""
    if {"name": labels.KUEUE_GATE} not in (pod["spec"].get("schedulingGates") or ()):
        return
    queue = (pod["metadata"].get("labels") or {}).get(labels.KUEUE_QUEUE)
    if job.label(labels.KUEUE_QUEUE):
        advice = "Its admin must list HetPipeJob.v1alpha1.hetpipe.io under integrations.externalFrameworks"
    elif queue:  # the namespace has a default queue. Kueue labels the kinds of job that it knows in the same way
        api.patch(job.at(PLURAL, job.owner.name), {"metadata": {"labels": {labels.KUEUE_QUEUE: queue}}})
        raise Wait("Queued", f"The job goes to Kueue's queue {queue}", 0)
    else:
        advice = f"Give the job the label {labels.KUEUE_QUEUE}"
    raise Wait("Gated", f"Kueue would hold back the job's pods one by one. {advice}", settings.retry_seconds)


def _check_shapes(job: JobView, settings: Settings) -> None:
    spec = job.spec
    if spec.image is None:
        raise Wait("NoImage", f"The operator has no default image, so the job needs spec.image. {_HOW_TO_EDIT}")
    templates = [
        ("The chart's podDefaults", settings.pod_defaults, "Ask the cluster's admin to mend it"),
        ("spec.podTemplate", spec.pod_template, _HOW_TO_EDIT),
        ("spec.serverPodTemplate", spec.server_pod_template, _HOW_TO_EDIT),
    ]
    for field, template, advice in templates:
        try:
            _check_reserved(template or {})
            alone = spec.model_copy(update={"pod_template": None, "server_pod_template": template})
            training.template(job.owner, 0, alone, _SERVER)
        except HetPipeError as error:
            raise Wait("InvalidTemplate", f"{field} {error}. {advice}") from None
        except ValueError as error:
            raise Wait("InvalidTemplate", f"{field} is not valid: {error}. {advice}") from None
        except (AttributeError, KeyError, TypeError):
            shape = "a list, a mapping or a name is not where a PodTemplateSpec has one"
            raise Wait("InvalidTemplate", f"{field} is not valid: {shape}. {advice}") from None


def _check_reserved(template: Object) -> None:
    """What HetPipe would have to overrule is refused instead."""
    if strays := sorted(template.keys() - {"metadata", "spec"}):
        raise HetPipeError(f"has only `metadata` and `spec`; move `{strays[0]}` under one of them")
    if (template.get("spec") or {}).get("nodeName"):
        raise HetPipeError("must not set nodeName, since the planner places pods; use nodeSelector")
    main = main_container(template)
    for field, instead in _RESERVED.items():
        if main.get(field):
            raise HetPipeError(f"must not set the main container's {field}; {instead}")
    for amounts in map((main.get("resources") or {}).get, ("requests", "limits")):
        if gpus := sorted({NVIDIA, AMD} & set(amounts or ())):
            raise HetPipeError(f"must not request {gpus[0]}, since each stage gets one GPU; set spec.devices")
