"""Suspending and resuming, the active deadline, and deletion after the time to live."""

from hetpipe_core.api.job import PLURAL
from hetpipe_core.kube_api import Api
from hetpipe_operator.job import endings
from hetpipe_operator.job.decision import NOTHING, Decision, again, announce, condition, enter, update
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView


def suspend(job: JobView, notes: Notes) -> Decision:
    """Stops the attempt, and forgets which nodes and cards gave trouble."""
    notes.avoided.clear()
    decision = endings.stop(job) + update(start_time=None, setbacks=0, left_out=[], next_cards=None)
    if job.state == "Over":
        message = "The job holds no GPUs. Set spec.suspend to false to go on"
        return decision + enter("Suspended", message) + condition("Suspended", True, "Suspended")
    message = "The pods are saving a checkpoint and stopping"
    return decision + enter("Suspended", message) + condition("Suspended", False, "Stopping")


def resume(job: JobView) -> Decision:
    if job.status.phase != "Suspended":
        return NOTHING
    event = announce("Resumed", "The job will be planned anew")
    return event + condition("Suspended", False, "Resumed") + enter("Pending", "Resuming")


def check_deadline(job: JobView) -> Decision:
    start, limit = job.status.start_time or job.now, job.spec.active_deadline_seconds
    decision = NOTHING if job.status.start_time else update(start_time=start)
    if limit is None:
        return decision
    if left := job.seconds_left(start, limit):
        return decision + again(left)
    message = f"The job was active for spec.activeDeadlineSeconds ({limit} s)"
    return decision + endings.fail(job, "DeadlineExceeded", message)


def expire(job: JobView, api: Api) -> Decision:
    """Deletes a finished job once its time to live has passed."""
    ttl, ended = job.raw["spec"].get("ttlSecondsAfterFinished"), job.status.completion_time
    if ttl is None or ended is None:
        return NOTHING
    if left := job.seconds_left(ended, ttl):
        return again(left)
    unchanged = {key: job.raw["metadata"][key] for key in ("uid", "resourceVersion")}
    api.delete(job.at(PLURAL, job.owner.name), preconditions=unchanged)
    return NOTHING
