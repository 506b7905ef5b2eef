"""Keeps track of the job's newest checkpoint, and of whether another is wanted."""

from collections.abc import Callable, Mapping
from typing import Any

from hetpipe.checkpoint.format import History
from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.coordinator.intervals import Intervals
from hetpipe.coordinator.members import Members
from hetpipe.coordinator.progress import ProgressTracker
from hetpipe.coordinator.saving import Committed, Saver
from hetpipe.protocol import Ready
from hetpipe_core.formats.plan import Plan


class Checkpoints:
    def __init__(
        self,
        saved: SavedCheckpoint | None,
        saver: Saver,
        members: Members,
        intervals: Intervals,
        progress: ProgressTracker,
    ) -> None:
        self.saved = saved
        self.writing = False
        self.best_at: int | None = None
        """The offset of a best evaluation whose checkpoint is still to be taken."""
        self.on_committed: Callable[[], None] = lambda: None
        self._saver, self._intervals, self._progress = saver, intervals, progress
        self._newest = progress.history
        """That of the newest checkpoint, even if it is still being written."""
        self._best = self._spoiled = False
        members.on(Committed, self._on_committed)

    @property
    def has_news(self) -> bool:
        now, newest = self._progress.history, self._newest
        return now.samples > newest.samples or bool(now.samples and now.evaluations != newest.evaluations)

    @property
    def due(self) -> bool:
        history = self._progress.history
        timely = self.has_news and (self._spoiled or self._intervals.checkpoint_due(history))
        return timely or self.best_at == history.samples

    def take(self, plan: Plan, ready: Mapping[str, Ready], position: dict[str, Any]) -> None:
        """The stages must be at rest, and the checkpoint before this one written."""
        progress = self._progress
        self._best = self.best_at == progress.history.samples
        if self.best_at is not None and not self._best:
            progress.warn(f"The best checkpoint, after {self.best_at:,} samples, was lost with a worker")
        progress.add_event("checkpoint", f"Checkpoint after {progress.history.samples:,} samples")
        self.writing, self._spoiled, self.best_at, self._newest = True, False, None, progress.history
        self._intervals.note_checkpoint(self._newest)
        self._saver.begin(plan, ready, self._newest, position, self._best)

    def _on_committed(self, committed: Committed) -> None:
        self.writing = False
        self._intervals.note_written(committed.seconds)
        if committed.checkpoint is not None:
            self.saved = committed.checkpoint
            self._progress.add_checkpoint(self._newest.samples)
            self.on_committed()
            return
        if self._best and self.best_at is None:
            self.best_at = self._newest.samples
        self._spoiled, self._newest = True, self.saved.state.history if self.saved else History()
