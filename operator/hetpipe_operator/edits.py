"""Takes in the edits that a job may have, and reports those that it may not.

The API server refuses most of the latter, but its rules do not see a renamed key in a free-form field.
"""

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.status import Snapshot
from hetpipe_core.formats.attempt import Attempt
from hetpipe_operator.builders.orders import Orders
from hetpipe_operator.job import endings
from hetpipe_operator.job.decision import NOTHING, Decision, announce, condition, enter, update
from hetpipe_operator.job.view import JobView, spec_digest


def take_in(job: JobView, default_image: str | None) -> Decision:
    """Settles the image and the free-form fields that are in force."""
    raw = job.raw["spec"]
    given, kept = Snapshot.model_validate(raw), job.status.snapshot
    decision = NOTHING
    if kept is None:
        kept, decision = given, _describe_output(job)
    elif raw.get("suspend") or job.stored.phase == "Suspended" or _missed_an_edit(job):
        kept = given.model_copy(update={"args": kept.args})
    image = raw.get("image") or (None if raw.get("suspend") else job.status.image) or default_image
    return decision + update(snapshot=kept, image=image) + _report_ignored(job, given, kept)


def restart_if_edited(job: JobView, orders: Orders) -> Decision:
    """Pods read their orders once, so an edit of those takes a checkpoint and a new attempt.

    That includes the edits of a suspension that ended before the operator saw it.
    """
    if job.stored.observed_generation == job.generation or not job.under_way:
        return NOTHING
    planned_for = job.attempt.spec_digest or spec_digest(orders.spec)  # release 1 stored no digest
    retimed = isinstance(orders, Attempt) and _timing(orders.spec) != _timing(job.spec)
    if planned_for == spec_digest(job.spec) and not retimed:
        return NOTHING
    return (
        announce("Edited", "The job was edited, and will be planned anew")
        + enter("Restarting", "The pods are saving a checkpoint and stopping")
        + endings.stop(job)
    )


def length(spec: JobSpec) -> tuple[int | None, int | None]:
    return (None, spec.minibatches) if spec.minibatches else (spec.epochs or 1, None)


def _timing(spec: JobSpec) -> tuple[object, ...]:
    return length(spec), spec.checkpoint.every_seconds, spec.checkpoint.every_minibatches


def _missed_an_edit(job: JobView) -> bool:
    """That edit may have suspended the job."""
    return job.generation - (job.stored.observed_generation or 0) > 1


def _report_ignored(job: JobView, given: Snapshot, kept: Snapshot) -> Decision:
    in_force = kept.to_json()
    ignored = [f"spec.{field}" for field, value in given.to_json().items() if value != in_force[field]]
    if not ignored:
        return condition("EditsIgnored", False, "NoEdits") if job.reason("EditsIgnored") else NOTHING
    message = (
        f"Ignoring the edit of {' and '.join(ignored)}. Templates change only while the job is suspended. "
        "Other args need a new job, which can go on from this one's output with checkpoint.resumeFrom"
    )
    event = NOTHING if job.reason("EditsIgnored") else announce("EditsIgnored", message, warning=True)
    return event + condition("EditsIgnored", True, "Immutable", message)


def _describe_output(job: JobView) -> Decision:
    output = job.raw["spec"].get("output") or {}
    if url := output.get("url"):
        return condition("OutputKept", True, "Url", f"Results go to {url}")
    if claim := output.get("claimName"):
        folder = output.get("path") or job.owner.name
        return condition("OutputKept", True, "Claim", f"Results go to {folder} on the claim {claim}")
    message = (
        "The job has no volume, so its model will be lost and a restart begins anew. "
        "Set spec.output.claimName or spec.output.url"
    )
    return condition("OutputKept", False, "NoVolume", message) + announce("NoVolume", message, warning=True)
