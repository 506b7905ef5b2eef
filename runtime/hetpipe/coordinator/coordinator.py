"""Leads an attempt from server 0. `hetpipe.protocol` shows its conversation with the stages."""

import threading
from typing import Any

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import History
from hetpipe.checkpoint.logs import ProcessLogs
from hetpipe.checkpoint.results import write_results
from hetpipe.coordinator.agreement import check_checkpoint_fits, check_stages_agree
from hetpipe.coordinator.criterion import Criterion
from hetpipe.coordinator.intervals import NEVER, Intervals
from hetpipe.coordinator.members import Members
from hetpipe.coordinator.progress import ProgressTracker
from hetpipe.coordinator.resuming import check_cuts_kept, send_checkpoint
from hetpipe.coordinator.saving import Committed, Saver
from hetpipe.coordinator.waves import WaveReports
from hetpipe.data.cursor import DataCursor
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import JobMetrics, ProcessMetrics
from hetpipe.protocol import (
    Begin,
    EvaluationReport,
    Exit,
    Fail,
    Finish,
    Finishing,
    Held,
    Hold,
    Interrupt,
    Notice,
    Order,
    Prepared,
    Ready,
    Reposition,
    Row,
    Stop,
    Train,
    WaveReport,
)
from hetpipe.transport.mesh import Mesh
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome, Reason, stage_ids


class Coordinator:
    """Making one checks what the stages have built, and tells them where to begin."""

    def __init__(
        self, folder: OutputFolder, logs: ProcessLogs, life: Lifecycle, mesh: Mesh, metrics: ProcessMetrics
    ) -> None:
        self._folder, self._life, self._spec, self._plan = folder, life, folder.attempt.spec, folder.attempt.plan
        self._metrics = JobMetrics(metrics, folder.attempt)
        self._reports = WaveReports(self._plan)
        self._stopping = self._writing = False
        self._failure: Outcome | None = None
        """The user's code has failed. The job ends with this once it has saved what it can."""
        self._members = members = Members(self._plan, mesh, logs.add)
        members.on(Stop, self._on_stop)

        self._warnings: list[str] = []
        self._saved = saved = folder.resume_point(self._warnings.append)
        self._newest = history = saved.state.history if saved else History()
        """That of the newest checkpoint, even if it is still being written."""
        ready = members.gather(members.stages, Ready)
        self._task = ready[members.stages[0]]
        self._begin(ready, history)
        self._criterion = Criterion(self._spec, self._task.evaluates)
        self._intervals = Intervals(self._spec, self._task.evaluates, history)
        self._saver = Saver(folder, mesh, members, ready)
        self._progress = ProgressTracker(history, folder, life, self._metrics, self._pass_to_task)
        members.on(Notice, lambda notice: self._progress.warn(notice.text))
        members.on(WaveReport, self._on_wave)
        members.on(Committed, self._on_committed)

    def run(self, seeded: threading.Event) -> None:
        self._await_stages(seeded)
        # Release 1 wrote its last checkpoint before its last evaluation.
        self._evaluate_and_save(force=self._saved is not None and self._saved.state.format_version == 1)
        while not self._over():
            self._train()
            self._evaluate_and_save()
        while self._writing:
            self._members.listen()
        if self._failure is not None:
            self._fail(self._failure)
        self._finish("Stopped" if self._stopping else "Succeeded")

    def _begin(self, ready: dict[str, Ready], history: History) -> None:
        spec, plan, saved, data = self._spec, self._plan, self._saved, self._task.data
        assert data is not None
        check_stages_agree(ready)
        if saved is not None:
            check_checkpoint_fits(saved, ready, spec, plan)
            check_cuts_kept(saved, plan, ready)
        position = saved.state.data if saved else None
        self._cursor = cursor = DataCursor(spec, plan, data, history.samples, position, resumed=saved is not None)
        self._warnings += [*data.notices, *cursor.notices]
        begin = Begin(
            offset=history.samples,
            total_samples=cursor.total,
            position=cursor.position(),
            skips_left=self._skips_left(history),
        )
        for stage in stage_ids(plan):
            link = self._members.links[str(stage)]
            if saved is None:
                link.send(begin)
            else:
                send_checkpoint(saved, plan, stage, ready[str(stage)], begin, link)

    def _await_stages(self, seeded: threading.Event) -> None:
        members, progress = self._members, self._progress
        if not any(answer.trains for answer in members.gather(members.everyone, Prepared).values()):
            raise HetPipeError("Task.optimizer optimizes none of the model's trainable parameters")
        seeded.wait()
        self._life.on_sigterm = lambda: members.put(Stop())
        members.tell(members.everyone, Train(waves=0))  # from here on, SIGTERM to any process asks for a checkpoint
        on = f"{len(self._plan.workers)} worker(s) of {len(self._plan.stages)} stage(s) in all"
        progress.add_event("resumed" if self._saved else "started", f"Training on {on}")
        if self._saved is not None and self._over():
            self._warnings.append(
                f"There is nothing left to train: the job had ended after {progress.history.samples:,} samples. "
                "To go on, raise spec.epochs or spec.minibatches, or spec.evaluation.patience if that ended it."
            )
        for warning in self._warnings:
            progress.warn(warning)
        progress.training, progress.total_samples = True, self._cursor.total
        progress.show()
        self._metrics.show_checkpoint()

    def _over(self) -> bool:
        return self._stopping or self._failure is not None or self._trained()

    def _trained(self) -> bool:
        return self._cursor.finished or self._criterion.lost_patience(self._progress.history.evaluations)

    def _skips_left(self, history: History) -> int:
        return max(0, (self._spec.skip_minibatches or 0) - history.skipped)

    def _train(self) -> None:
        """Train until something falls due, and wait for the waves that are under way."""
        members, reports, cursor = self._members, self._reports, self._cursor
        if cursor.stale:
            members.tell(members.first_stages, Reposition(position=cursor.renew()))
        offset = min(self._intervals.next_pause(self._progress.history), cursor.total or NEVER)
        waves = max(cursor.waves_to(offset), reports.complete + 1)
        self._progress.start_stopwatch()
        members.tell(members.first_stages, Train(waves=waves))
        while reports.complete < waves and not (self._over() or cursor.stale or self._checkpoint_due()):
            members.listen()
        if reports.complete < waves:
            members.tell(members.first_stages, Hold())
            waves = max(answer.waves for answer in members.gather(members.first_stages, Held).values())
            members.tell(members.first_stages, Train(waves=waves))
        while reports.complete < waves:
            members.listen()

    def _on_wave(self, report: WaveReport) -> None:
        """After a failure nothing more is counted, so that a checkpoint goes on from the last good wave."""
        wave = self._reports.add(report)
        self._metrics.show_clocks(self._reports.clocks)
        if wave is None:
            return
        history = self._progress.history
        if self._failure is None and (too_many := wave.troubles[self._skips_left(history) :]):
            self._failure = self._advised(too_many[0].outcome)
        steps = self._failure is None and self._plan.sync.mode == "synchronous"
        for name, verdict in wave.verdicts(history.samples, wave.joint_step() if steps else None).items():
            self._members.links[name].send(verdict)
        if self._failure is None:
            firsts = [stages[0] for stages in wave.workers]
            samples = self._cursor.add_wave([each.samples for each in firsts], [each.data_state for each in firsts])
            self._progress.total_samples = self._cursor.total
            self._progress.add_wave(wave, samples.size, self._cursor.minibatches_in(samples))

    def _advised(self, outcome: Outcome) -> Outcome:
        allowed = self._spec.skip_minibatches
        advice = f"spec.skipMinibatches ({allowed}) is used up" if allowed else "spec.skipMinibatches would skip it"
        message = f"{outcome.message}; {advice}"
        traceback = outcome.traceback and f"{outcome.traceback}{message}\n"
        return outcome.model_copy(update={"message": message, "traceback": traceback})

    def _on_stop(self, _: Stop) -> None:
        self._stopping = True
        self._members.tell(self._members.first_stages, Interrupt())

    def _pass_to_task(self, row: dict[str, Any]) -> None:
        if self._task.logs and self._life.on_parting is None:
            self._members.tell(self._members.stages[:1], Row(row=row))

    def _evaluate_and_save(self, force: bool = False) -> None:
        """The evaluation comes first, so that the checkpoint holds it."""
        due = self._intervals.evaluation_due(self._progress.history, force or self._cursor.finished)
        best = due and not (self._stopping or self._failure) and self._evaluate()
        keep = bool(best and self._spec.checkpoint.keep_best)
        if keep or self._over() or self._checkpoint_due():
            self._checkpoint(keep)

    def _evaluate(self) -> bool:
        """Returns whether it is the best so far. A stop cuts it short."""
        members, progress = self._members, self._progress
        members.tell(members.stages, Order(to="evaluate", clock=self._reports.complete))
        answers = members.gather(members.stages, EvaluationReport).values()
        self._failure = next((answer.failure for answer in answers if answer.failure), None)
        if self._stopping or self._failure:
            return False
        self._criterion.check(list(dict.fromkeys(name for answer in answers for name in answer.metrics)))
        evaluation = progress.evaluation_of(answers)
        best = self._criterion.since_best([*progress.history.evaluations, evaluation]) == 0
        progress.add_evaluation(evaluation, best)
        return best

    def _checkpoint_due(self) -> bool:
        return self._intervals.checkpoint_due(self._progress.history)

    def _checkpoint(self, best: bool) -> None:
        now, newest = self._progress.history, self._newest
        has_news = now.samples > newest.samples or (now.samples and now.evaluations != newest.evaluations)
        if not (best or has_news):
            return
        while self._writing:
            self._members.listen()
        self._progress.add_event("checkpoint", f"Checkpoint after {now.samples:,} samples")
        self._writing, self._newest = True, self._progress.history
        self._intervals.note_checkpoint(now)
        self._saver.begin(self._reports.complete, self._newest, self._cursor.position(), best)

    def _on_committed(self, committed: Committed) -> None:
        self._saved, self._writing = committed.checkpoint, False
        self._intervals.note_written(committed.seconds)
        self._progress.add_checkpoint(self._newest.samples)

    def _fail(self, outcome: Outcome) -> None:
        self._progress.add_event("failed", outcome.message)
        self._progress.close()
        self._members.tell([outcome.process], Fail(outcome=outcome))
        threading.Event().wait()  # that stage's end brings this process down, as a consequence and not a cause

    def _finish(self, reason: Reason) -> None:
        """The others end first, so their devices are free while the results are written."""
        members, progress = self._members, self._progress
        if reason == "Succeeded" and self._saved is None:
            raise HetPipeError("Task.data gave no samples")
        if reason == "Succeeded" and not self._cursor.finished:
            progress.add_event("patience", f"{self._criterion.name} has stopped improving (spec.evaluation.patience)")
        progress.add_event("finished" if reason == "Succeeded" else "stopped", f"{progress.history.samples:,} samples")
        members.tell(members.everyone, Finish(reason=reason))
        members.gather(members.everyone, Finishing)
        self._life.on_parting = lambda: None
        members.tell(members.everyone, Exit(reason=reason))
        if reason == "Succeeded" and self._saved is not None:
            write_results(self._folder, self._saved, progress.summary(), self._task.saves)
        progress.close()
        self._life.end(reason)
