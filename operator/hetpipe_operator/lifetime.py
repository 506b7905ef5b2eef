"""Suspending and resuming, the active deadline, and deletion after the time to live."""

from hetpipe_core.api.job import EDITABLE_WHILE_SUSPENDED, PLURAL
from hetpipe_operator.attempts import orders, stopping
from hetpipe_operator.context import Event, ReconcileContext


def hold_back(job: ReconcileContext) -> bool:
    """Whether the job must not go on, because it is suspended or out of time."""
    if job.spec.suspend:
        _suspend(job)
        return True
    if job.status.phase == "Suspended":
        job.events.append(Event("Resumed", "The job will be planned anew"))
        job.set_condition("Suspended", False, "Resumed")
        job.enter("Pending", "Resuming")
    start = job.status.start_time or job.now
    job.update(start_time=start)
    limit = job.spec.active_deadline_seconds
    if limit is not None and job.elapsed(start, limit):
        stopping.fail(job, "DeadlineExceeded", f"The job was active for spec.activeDeadlineSeconds ({limit} s)")
    elif job.status.attempt and job.attempt.state in ("Planned", "Launched") and _edited(job):
        job.events.append(Event("Resumed", "The job was edited, and will be planned anew"))
        job.enter("Restarting", "The pods are saving a checkpoint and stopping")
        stopping.stop(job)
        return True
    return job.finished


def _edited(job: ReconcileContext) -> bool:
    """A job can be suspended, edited and resumed before the operator has seen any of it."""
    if job.stored.observed_generation == job.generation or (told := orders.load(job)) is None:
        return False
    old, new = told.spec.to_json(), job.spec.to_json()
    return any(old[field] != new[field] for field in EDITABLE_WHILE_SUSPENDED)


def expire(job: ReconcileContext) -> None:
    ttl, ended = job.raw["spec"].get("ttlSecondsAfterFinished"), job.status.completion_time
    if ttl is not None and ended is not None and job.elapsed(ended, ttl):
        unchanged = {key: job.raw["metadata"][key] for key in ("uid", "resourceVersion")}
        job.api.delete(job.at(PLURAL, job.owner.name), preconditions=unchanged)


def _suspend(job: ReconcileContext) -> None:
    stopping.stop(job)
    job.update(start_time=None, setbacks=0, left_out=[])
    job.notes.avoided.clear()
    if job.status.attempt is None or job.attempt.state == "Over":
        job.enter("Suspended", "The job holds no GPUs. Set spec.suspend to false to go on")
        job.set_condition("Suspended", True, "Suspended")
    else:
        job.enter("Suspended", "The pods are saving a checkpoint and stopping")
        job.set_condition("Suspended", False, "Stopping")
