"""Takes in the edits that a job may have, and reports those that it may not.

The API server refuses most of the latter, but its rules do not see a renamed key in a free-form field.
"""

from hetpipe_core.api.status import Snapshot
from hetpipe_operator.context import Event, ReconcileContext


def take_in(job: ReconcileContext) -> None:
    raw = job.raw["spec"]
    given, kept = Snapshot.model_validate(raw), job.status.snapshot
    if kept is None:
        kept = given
        _note_output(job)
    elif raw.get("suspend") or job.stored.phase == "Suspended" or _missed_an_edit(job):
        kept = given.model_copy(update={"args": kept.args})
    default = None if raw.get("suspend") else job.status.image
    job.update(snapshot=kept, image=raw.get("image") or default or job.settings.runtime_image)

    ignored = [f"spec.{field}" for field, value in given.to_json().items() if value != kept.to_json()[field]]
    if ignored:
        message = (
            f"Ignoring the edit of {' and '.join(ignored)}. Templates change only while the job is suspended, "
            "and other args need a new job"
        )
        if not job.reason("EditsIgnored"):
            job.events.append(Event("EditsIgnored", message, warning=True))
        job.set_condition("EditsIgnored", True, "Immutable", message)
    elif job.reason("EditsIgnored"):
        job.set_condition("EditsIgnored", False, "NoEdits")


def _missed_an_edit(job: ReconcileContext) -> bool:
    """That edit may have suspended the job."""
    return job.generation - (job.stored.observed_generation or 0) > 1


def _note_output(job: ReconcileContext) -> None:
    if output := job.raw["spec"].get("output"):
        folder = output.get("path") or job.owner.name
        job.set_condition("OutputKept", True, "Claim", f"Results go to {folder} on the claim {output['claimName']}")
        return
    message = "The job has no volume, so its model will be lost and a restart begins anew. Set spec.output.claimName"
    job.set_condition("OutputKept", False, "NoVolume", message)
    job.events.append(Event("NoVolume", message, warning=True))
