"""Brings server 0's progress into the status."""

from itertools import islice

from pydantic import ValidationError

from hetpipe_core.formats.attempt import PROGRESS_PATH, Progress
from hetpipe_operator.attempts.pod_client import ask
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.job.decision import NOTHING, Decision, update
from hetpipe_operator.job.view import JobView

_LARGEST = 2**53
_MOST_METRICS = 32
_NAME_LENGTH = 64


def read(coordinator: PodState | None) -> Progress | None:
    if coordinator is None or not coordinator.running:
        return None
    try:
        return Progress.model_validate_json(ask(coordinator.address, PROGRESS_PATH, most_bytes=2**16, seconds=2) or "")
    except ValidationError:
        return None


def record(job: JobView, progress: Progress | None) -> Decision:
    """Changes nothing if the job has not moved, so that a stalled job causes no writes."""
    if progress is None or not progress.training:
        return NOTHING
    if not all(0 <= count < _LARGEST for count in (progress.samples, progress.minibatches)):
        return NOTHING
    total, speed = progress.total_samples or 0, progress.samples_per_second or 0
    known_length = 0 < total < _LARGEST  # a stream may have none
    metrics = islice(progress.metrics.items(), _MOST_METRICS)
    figures: dict[str, object] = {
        "minibatches": progress.minibatches,
        "samples": progress.samples,
        "progress": f"{min(100, 100 * progress.samples // total)}%" if known_length else None,
        "metrics": {name[:_NAME_LENGTH]: _rounded(value, 6) for name, value in metrics} or job.status.metrics,
    }
    measured = {"loss": progress.loss, "eval_loss": progress.eval_loss}
    if job.status.phase == "Running":
        measured["samples_per_second"] = progress.samples_per_second
        if speed > 0 and known_length:
            figures["seconds_left"] = round(min(max(0, total - progress.samples) / speed, _LARGEST))
    figures |= {name: _rounded(value, 4) for name, value in measured.items() if value is not None}
    if all(getattr(job.status, name) == value for name, value in figures.items()):
        return NOTHING
    return update(**figures, progress_time=job.now)


def _rounded(value: float, digits: int) -> float:
    return float(f"{max(-1e300, min(value, 1e300)):.{digits}g}")
