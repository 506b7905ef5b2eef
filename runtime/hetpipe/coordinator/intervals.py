"""When evaluations and checkpoints fall due."""

from hetpipe.checkpoint.format import History
from hetpipe_core.api.job import JobSpec

NEVER = 2**62
"""An offset that no job reaches."""
CHECKPOINT_SECONDS = 300
CHECKPOINT_COST_RATIO = 10
"""Unless the job sets an interval, it trains for at least this many times as long as a checkpoint takes to write."""


class Intervals:
    def __init__(self, spec: JobSpec, evaluates: bool, history: History) -> None:
        self._spec, self._evaluates = spec, evaluates
        self._checkpoint = history
        self._writing_seconds: float | None = 0.0
        """Of the last checkpoint. None while it is being written."""

    def next_pause(self, history: History) -> int:
        """The offset up to which the job may train without a pause, unless time makes a checkpoint due."""
        return min(self._next_evaluation(history), self._next_checkpoint())

    def evaluation_due(self, history: History, ended: bool) -> bool:
        """At the start, at each multiple of the interval, and at the end."""
        done = bool(history.evaluations) and history.evaluations[-1].samples == history.samples
        return self._evaluates and not done and (ended or history.samples >= self._next_evaluation(history))

    def checkpoint_due(self, history: History) -> bool:
        if history.samples >= self._next_checkpoint():
            return True
        if self._writing_seconds is None:
            return False
        patient = max(CHECKPOINT_SECONDS, CHECKPOINT_COST_RATIO * self._writing_seconds)
        trained = history.seconds - self._checkpoint.seconds
        return history.samples > self._checkpoint.samples and trained >= (
            self._spec.checkpoint.every_seconds or patient
        )

    def note_checkpoint(self, history: History) -> None:
        self._checkpoint, self._writing_seconds = history, None

    def note_written(self, seconds: float) -> None:
        self._writing_seconds = seconds

    def _next_evaluation(self, history: History) -> int:
        if not self._evaluates:
            return NEVER
        if not history.evaluations:
            return 0
        return self._next_multiple(history.evaluations[-1].samples, self._spec.evaluation.every_minibatches)

    def _next_checkpoint(self) -> int:
        return self._next_multiple(self._checkpoint.samples, self._spec.checkpoint.every_minibatches)

    def _next_multiple(self, offset: int, minibatches: int | None) -> int:
        if minibatches is None:
            return NEVER
        step = minibatches * self._spec.batch_size
        return (offset // step + 1) * step
