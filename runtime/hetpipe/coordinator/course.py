"""Follows the job through its waves, and can go back to the last one that a worker has merged."""

from collections import deque
from typing import Any, NamedTuple

from hetpipe.checkpoint.format import History
from hetpipe.coordinator.changes import Changes
from hetpipe.coordinator.members import Members
from hetpipe.coordinator.progress import ProgressTracker
from hetpipe.coordinator.waves import WaveReports
from hetpipe.data.cursor import DataCursor
from hetpipe.protocol import WaveReport
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import Outcome
from hetpipe_core.formats.plan import Plan


class _Mark(NamedTuple):
    waves: int
    position: dict[str, Any]
    history: History


class Course:
    """A wave counts once every stage has reported it, which under WSP is before it is merged."""

    def __init__(
        self, spec: JobSpec, cursor: DataCursor, members: Members, changes: Changes, progress: ProgressTracker
    ) -> None:
        self.cursor = cursor
        self.failure: Outcome | None = None
        """The user's code has failed. The job ends with this once it has saved what it can."""
        self._spec, self._members, self._changes, self._progress = spec, members, changes, progress
        self._reports: WaveReports
        self._marks: deque[_Mark]
        self._warm = False
        members.on(WaveReport, self._on_wave)

    @property
    def waves(self) -> int:
        """Those of this generation that are complete."""
        return self._reports.complete

    @property
    def skips_left(self) -> int:
        return max(0, (self._spec.skip_minibatches or 0) - self._progress.history.skipped)

    def begin_generation(self, plan: Plan) -> None:
        self._plan, self._reports = plan, WaveReports(plan)
        self.cursor.follow(plan)
        self._marks = deque(maxlen=plan.sync.clock_distance + 4)  # staleness keeps a worker's merges closer than that
        self._mark()

    def resume(self) -> None:
        """Training goes on after a pause. Its first wave says little of the stages' speeds."""
        self._warm = False
        self._progress.start_stopwatch()

    def go_back(self, merged: int) -> int:
        """To the last wave that lies whole within this many minibatches. Returns the samples to be dealt again."""
        waves = merged // self._plan.sync.wave_length
        mark = next(mark for mark in reversed(self._marks) if mark.waves <= waves)
        redone: int = self._progress.history.samples - mark.history.samples
        self.cursor.go_back(mark.position)
        self._progress.go_back(mark.history)
        return redone

    def _mark(self) -> None:
        self._marks.append(_Mark(self.waves, self.cursor.position(), self._progress.history))

    def _on_wave(self, report: WaveReport) -> None:
        """After a failure nothing more is counted, so that a checkpoint goes on from the last good wave."""
        if self._changes.generations.broken:
            return
        wave, progress = self._reports.add(report), self._progress
        progress.show_clocks(self._reports.clocks)
        if wave is None:
            return
        if self.failure is None and (too_many := wave.troubles[self.skips_left :]):
            self.failure = self._advised(too_many[0].outcome)
        steps = self.failure is None and self._plan.sync.mode == "synchronous"
        for name, verdict in wave.verdicts(progress.history.samples, wave.joint_step() if steps else None).items():
            self._members.tell([name], verdict)
        if self.failure is not None:
            return
        firsts = [stages[0] for stages in wave.workers]
        samples = self.cursor.add_wave([each.samples for each in firsts], [each.data_state for each in firsts])
        progress.total_samples = self.cursor.total
        seconds = progress.add_wave(wave, samples.size, self.cursor.minibatches_in(samples))
        self._mark()
        if self._warm and samples.size == self._plan.sync.samples_per_wave:
            self._changes.follow_speeds(wave, seconds)
        self._warm = True

    def _advised(self, outcome: Outcome) -> Outcome:
        allowed = self._spec.skip_minibatches
        advice = f"spec.skipMinibatches ({allowed}) is used up" if allowed else "spec.skipMinibatches would skip it"
        message = f"{outcome.message}; {advice}"
        traceback = outcome.traceback and f"{outcome.traceback}{message}\n"
        return outcome.model_copy(update={"message": message, "traceback": traceback})
