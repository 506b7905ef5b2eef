"""Writes what a reconcile decided: the status once, and then the events."""

import logging
import secrets

from hetpipe_core.api.job import PLURAL
from hetpipe_core.api.status import JobStatus
from hetpipe_core.kube_api import TRANSIENT, Api, Object
from hetpipe_operator import labels
from hetpipe_operator.job.view import JobView

log = logging.getLogger(__name__)


def write_status(job: JobView, api: Api) -> Object:
    """Returns the job as it is stored now. A status that has not changed is not written."""
    status = _for_display(job)
    if status == job.stored:
        return job.raw
    document = status.model_dump(mode="json", exclude_none=True)
    return api.replace(job.at(PLURAL, job.owner.name) + "/status", job.raw | {"status": document})


def record_events(job: JobView, api: Api) -> None:
    now = job.now.strftime("%Y-%m-%dT%H:%M:%SZ")
    for event in job.events:
        log.info("%s/%s: %s: %s", *job.key, event.reason, " ".join(event.message.split()))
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
            api.create(job.at("events"), body)
        except TRANSIENT as error:
            log.warning("%s/%s: cannot record an event: %s", *job.key, error)


def duration(seconds: int) -> str:
    """In its two largest units, such as 2h5m."""
    minutes, hours, days = seconds // 60, seconds // 3600, seconds // 86_400
    if days:
        return f"{days}d{hours % 24}h"
    if hours:
        return f"{hours}h{minutes % 60}m"
    return f"{minutes}m{seconds % 60}s" if minutes else f"{seconds}s"


def _for_display(job: JobView) -> JobStatus:
    """The status with the fields that follow from others, and without figures that no longer hold."""
    status = job.status
    current = {"observed_generation": job.generation}
    queue = status.queue if job.queued else None
    left = status.seconds_left if status.phase == "Running" else None
    waiting = job.reason("Waiting")
    if waiting == "Queued" and queue and queue.place:
        waiting += f": place {queue.place}" + (f", held by {queue.held_by}" if queue.held_by else "")
    fields: Object = {
        "conditions": [condition.model_copy(update=current) for condition in status.conditions],
        "queue": queue,
        "waiting": waiting,
        "seconds_left": left,
        "time_left": None if left is None else duration(left),
    }
    if status.phase != "Running" and not job.finished:
        fields["samples_per_second"] = None
    if status.phase in ("Pending", "Suspended"):
        fields |= {"workers": None, "gpus": None}
    return status.model_copy(update=fields | current)
