"""Brings server 0's progress into the status."""

from pydantic import ValidationError

from hetpipe_core.formats.attempt import PROGRESS_PATH, Progress
from hetpipe_operator.attempts.pod_client import ask
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.context import ReconcileContext

_LARGEST = 2**53


def read(coordinator: PodState | None) -> Progress | None:
    if coordinator is None or not coordinator.running:
        return None
    try:
        return Progress.model_validate_json(ask(coordinator.address, PROGRESS_PATH, most_bytes=2**16, seconds=2) or "")
    except ValidationError:
        return None


def record(job: ReconcileContext, progress: Progress) -> None:
    """Changes nothing if the job has not moved, so that a stalled job causes no writes."""
    if not progress.training or not all(0 <= count < _LARGEST for count in (progress.samples, progress.minibatches)):
        return
    total, speed = progress.total_samples or 0, progress.samples_per_second
    before = job.status
    job.update(
        minibatches=progress.minibatches,
        samples=progress.samples,
        progress=f"{min(100, 100 * progress.samples // total)}%" if total > 0 else None,
        loss=_rounded(progress.loss, before.loss),
        eval_loss=_rounded(progress.eval_loss, before.eval_loss),
        samples_per_second=_rounded(speed, before.samples_per_second),
    )
    if job.status.phase == "Running" and speed and speed > 0 and 0 < total < _LARGEST:
        job.update(seconds_left=round(min(max(0, total - progress.samples) / speed, _LARGEST)))
    if job.status != before:
        job.update(progress_time=job.now)


def _rounded(value: float | None, otherwise: float | None) -> float | None:
    return otherwise if value is None else float(f"{max(-1e300, min(value, 1e300)):.4g}")
