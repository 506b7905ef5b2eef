"""The one reconcile: read the job, take the step that its stored state calls for, write the status once.

    (none) or Over --admit--> Planned --launch--> Launched --watch--> Stopping --drain--> Over

A step acts only on a state that is already stored, and can be repeated, so the operator may die at any line.
"""

import logging
import secrets

from hetpipe_core.api.job import PLURAL
from hetpipe_core.api.status import JobStatus
from hetpipe_core.errors import HetPipeError
from hetpipe_core.kube_api import TRANSIENT, Object
from hetpipe_operator import edits, labels, lifetime
from hetpipe_operator.attempts import launch, stopping, training
from hetpipe_operator.context import Event, ReconcileContext
from hetpipe_operator.profiling import rounds as profiling
from hetpipe_operator.scheduling import admission
from hetpipe_operator.scheduling.usage import Reservation

log = logging.getLogger(__name__)


def reconcile(job: ReconcileContext) -> None:
    try:
        _advance(job)
    except HetPipeError as error:
        stopping.fail(job, "Refused", str(error))
    _write_status(job)
    with job.cluster.lock:
        if not job.in_line:
            job.line.leave(job.key)
        # An attempt that has just ended keeps its GPUs until the job is back in the line, so that none overtakes it.
        job.cluster.reserve(job.key, reservation(job.raw, job.status) or reservation(job.raw, job.stored))
    for event in job.events:
        _announce(job, event)
    if job.fault is not None:
        raise job.fault


def reservation(raw: Object, status: JobStatus) -> Reservation | None:
    attempt = status.attempt
    if attempt is None or attempt.state == "Over":
        return None
    claim = (raw["spec"].get("output") or {}).get("claimName")
    return Reservation.of(raw["metadata"]["uid"], attempt, claim)


def _advance(job: ReconcileContext) -> None:
    state = job.stored.attempt.state if job.stored.attempt else "Over"
    if not job.finished:
        edits.take_in(job)
    if state == "Stopping":
        stopping.drain(job)
    if job.finished:
        if state == "Over":
            lifetime.expire(job)
        return
    if state == "Launched":
        (training if job.attempt.step == "Training" else profiling).watch(job)
    if job.finished or lifetime.hold_back(job):
        return
    if state == "Planned" and job.attempt.state == state:
        launch.launch(job)
    elif state == "Over":
        admission.admit(job)
    if state != "Over" and job.status.phase == "Profiling":
        admission.keep_place(job)


def _write_status(job: ReconcileContext) -> None:
    current = {"observed_generation": job.generation}
    job.update(conditions=[condition.model_copy(update=current) for condition in job.status.conditions], **current)
    if job.status != job.stored:
        status = job.status.model_dump(mode="json", exclude_none=True)
        job.raw = job.api.replace(job.at(PLURAL, job.owner.name) + "/status", job.raw | {"status": status})


def _announce(job: ReconcileContext, event: Event) -> None:
    log.info("%s/%s: %s: %s", *job.key, event.reason, " ".join(event.message.split()))
    now = job.now.strftime("%Y-%m-%dT%H:%M:%SZ")
    body = {
        "metadata": {"name": f"{job.owner.base}.{secrets.token_hex(8)}", "labels": labels.MANAGED_BY},
        "involvedObject": job.owner.reference() | {"namespace": job.owner.namespace},
        "type": "Warning" if event.warning else "Normal",
        "reason": event.reason,
        "message": event.message[:1024],
        "source": {"component": "hetpipe"},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
    try:
        job.api.create(job.at("events"), body)
    except TRANSIENT as error:
        log.warning("%s/%s: cannot record an event: %s", *job.key, error)
