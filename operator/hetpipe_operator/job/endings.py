"""The decisions that end an attempt or a job, and what each ending counts as."""

from typing import Literal

from hetpipe_core.api.status import Interruption
from hetpipe_operator.job.decision import NOTHING, Cause, Decision, again, announce, condition, enter, update
from hetpipe_operator.job.view import JobView

SHORT_GRACE_SECONDS = 5
"""For a broken attempt, which can no longer write a checkpoint."""


def stop(job: JobView, grace_seconds: int | None = None) -> Decision:
    """Without `grace_seconds`, the pods get their own grace period, which suffices for a checkpoint."""
    return Decision(attempt={"state": "Stopping", "grace_seconds": grace_seconds}) if job.under_way else NOTHING


def succeed(job: JobView, message: str) -> Decision:
    return _finish(job, "Succeeded", "Trained", message) + stop(job, SHORT_GRACE_SECONDS)


def fail(job: JobView, reason: str, message: str) -> Decision:
    return _finish(job, "Failed", reason, message) + announce(reason, message, warning=True) + stop(job)


def interrupt(job: JobView, cause: Cause) -> Decision:
    """Stops the attempt, and records why."""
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
    pauses = cause.blame in ("setback", "job") and job.status.phase != "Running"
    decision = update(
        last_interruption=interruption,
        restarts=job.status.restarts + 1,
        setbacks=job.status.setbacks + pauses,
    )
    decision += stop(job, None if cause.graceful else SHORT_GRACE_SECONDS)
    if cause.blame == "setback":
        return decision + enter("Pending", message, waiting=cause.reason)
    if cause.blame != "fatal":
        decision += announce(cause.reason, message, warning=True)
    decision += enter("Restarting", message)
    if cause.blame in ("job", "fatal"):
        decision += count(job.after(decision), interruption, fatal=cause.blame == "fatal")
    return decision


def count(job: JobView, interruption: Interruption, fatal: bool = False) -> Decision:
    """Counts an interruption against the backoff limit. The one that ends the job is no restart."""
    failures = job.status.failures + 1
    decision = update(last_interruption=interruption.model_copy(update={"counted": True}), failures=failures)
    if not fatal and failures <= job.spec.backoff_limit:
        return decision
    reason = interruption.reason if fatal else "BackoffLimitExceeded"
    return decision + update(restarts=job.status.restarts - 1) + fail(job, reason, interruption.message)


def _finish(job: JobView, phase: Literal["Succeeded", "Failed"], reason: str, message: str) -> Decision:
    return enter(phase, message) + condition(phase, True, reason, message) + update(completion_time=job.now) + again(0)
