"""Checks a job's templates by creating pods in a dry run, before it takes a place in the line."""

import re

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.pod_template import main_container, merge
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import COORDINATOR, StageId
from hetpipe_core.gpus.labels import AMD, NVIDIA
from hetpipe_core.gpus.scheduling import Template
from hetpipe_core.kube_api import ApiError, Object
from hetpipe_operator.builders import training
from hetpipe_operator.builders.pods import Process, as_pod
from hetpipe_operator.context import ReconcileContext, Wait

_STAGE = Process(str(StageId(0, 0)), "stage", None, cpu_millis=250, ram_mib=512)
_SERVER = Process(COORDINATOR, "server", None, cpu_millis=250, ram_mib=512)
_HOW_TO_EDIT = "To mend it, suspend the job, edit it and resume it"
_RESERVED = {"image": "set spec.image", "command": "set spec.task", "args": "set spec.args"}


def check(job: ReconcileContext) -> tuple[JobSpec, int]:
    """The spec with the scheduling rules that admission adds, as for a runtime class, and the job's priority."""
    if job.notes.admitted is None or job.notes.admitted[0] != job.generation:
        pod = _dry_run(job)["spec"]
        job.notes.admitted = (
            job.generation,
            {key: pod.get(key) for key in ("nodeSelector", "tolerations", "priority")},
        )
    added = dict(job.notes.admitted[1])
    priority = added.pop("priority") or 0
    return job.spec.model_copy(update={"pod_template": merge(job.spec.pod_template, {"spec": added})}), priority


def explain(error: ApiError) -> tuple[str, str]:
    """A reason and a message for a refusal."""
    if re.search("(exceeded|failed|insufficient|unknown for) quota", str(error)):
        return "QuotaExceeded", f"A quota of the namespace stands in the way: {error}"
    if error.status in (400, 422) and not re.search("denied (the )?request", str(error)):
        return "InvalidTemplate", f"spec.podTemplate or spec.serverPodTemplate is not valid: {error}. {_HOW_TO_EDIT}"
    return "AdmissionRefused", f"The cluster refuses the job's pods: {error}"


def _dry_run(job: ReconcileContext) -> Object:
    spec = job.spec
    if spec.image is None:
        raise Wait("NoImage", f"The operator has no default image, so the job needs spec.image. {_HOW_TO_EDIT}")
    for field, template in (("podTemplate", spec.pod_template), ("serverPodTemplate", spec.server_pod_template)):
        try:
            _check_reserved(template or {})
            training.template(job.owner, 0, spec.model_copy(update={"server_pod_template": template}), _SERVER)
        except HetPipeError as error:
            raise Wait("InvalidTemplate", f"spec.{field} {error}. {_HOW_TO_EDIT}") from None
        except (AttributeError, KeyError, TypeError):
            shape = "a list, a mapping or a name is not where a PodTemplateSpec has one"
            raise Wait("InvalidTemplate", f"spec.{field} is not valid: {shape}. {_HOW_TO_EDIT}") from None
    try:
        for process in (_SERVER, _STAGE):
            pod = as_pod(job.owner, 0, process, training.template(job.owner, 0, spec, process))
            admitted = job.api.create(job.at("pods"), pod, dry_run=True)
        Template.for_servers(spec)
    except HetPipeError as error:
        raise Wait("InvalidTemplate", f"{error}. {_HOW_TO_EDIT}") from None
    except ApiError as error:
        if not error.refusal:
            raise
        raise Wait(*explain(error), job.settings.retry_seconds) from None
    return admitted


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
