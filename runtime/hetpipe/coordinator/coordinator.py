"""Leads an attempt from server 0. `hetpipe.protocol` shows its conversation with the stages."""

from collections.abc import Callable
from typing import Any

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import History
from hetpipe.checkpoint.results import write_results
from hetpipe.coordinator.agreement import check_checkpoint_fits, drift_warning
from hetpipe.coordinator.changes import Changes
from hetpipe.coordinator.checkpoints import Checkpoints
from hetpipe.coordinator.course import Course
from hetpipe.coordinator.criterion import Criterion
from hetpipe.coordinator.intervals import NEVER, Intervals
from hetpipe.coordinator.joining import Joining
from hetpipe.coordinator.members import Kind, Members
from hetpipe.coordinator.progress import ProgressTracker
from hetpipe.coordinator.saving import Saver
from hetpipe.data.cursor import DataCursor
from hetpipe.failures import Failure
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import JobMetrics, ProcessMetrics
from hetpipe.protocol import (
    Abandon,
    Abandoned,
    Begin,
    Entered,
    EvaluationReport,
    Exit,
    Fail,
    Finish,
    Finishing,
    Generation,
    Held,
    Hold,
    Interrupt,
    Message,
    Notice,
    Order,
    Reposition,
    Rest,
    Rested,
    Row,
    Stop,
    Train,
)
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import COORDINATOR, Outcome, Reason, process_names, saving_stages, stage_ids

Action = Callable[[], None]


class Coordinator:
    """It has one thread, and learns of everything through `Members`. So a test can play any order of events to it.

    Making one waits for the stages, checks what they have built, and tells them where to begin.
    """

    def __init__(self, folder: OutputFolder, life: Lifecycle, members: Members, metrics: ProcessMetrics) -> None:
        attempt, spec = folder.attempt, folder.attempt.spec
        self._folder, self._life, self._members, self._spec = folder, life, members, spec
        self._synchronous = attempt.plan.sync.mode == "synchronous"
        self._stopping = self._at_rest = False
        self._unlevelled = False
        """Whether the workers' weights may differ although they rest, so that they must take the first one's."""
        self._redone = 0
        self._entering: set[str] = set()
        self._stages = [str(stage) for stage in stage_ids(attempt.plan)]
        self._first_stages: list[str] = []

        warnings: list[str] = []
        saved = folder.resume_point(warnings.append)
        history = saved.state.history if saved else History()
        self._rule = saved.state.rule if saved else None
        self._progress = progress = ProgressTracker(history, folder, life, JobMetrics(metrics, attempt), self._log_row)
        self._changes = Changes(attempt, members, progress)
        self._generations = self._changes.generations
        self._joining = Joining(members, self._changes, life.spawn)
        self._saver = Saver(folder, members, life.spawn, saved.state.trainable if saved else [])
        self._changes.on_departure = self._on_departure
        members.on(Stop, self._on_stop)
        members.on(Notice, lambda notice: progress.warn(notice.text))
        members.on(Entered, self._on_entered)

        ready = self._joining.await_first(self._stages)
        self._task = next(iter(ready.values()))
        data = self._task.data
        assert data is not None
        if saved is not None:
            check_checkpoint_fits(saved, ready, spec, attempt.plan)
        position = saved.state.data if saved else None
        cursor = DataCursor(spec, attempt.plan, data, history.samples, position, resumed=saved is not None)
        for warning in (*warnings, *data.notices, *cursor.notices):
            progress.warn(warning)
        self._course = Course(spec, cursor, members, self._changes, progress)
        self._criterion = Criterion(spec, self._task.evaluates)
        self._intervals = Intervals(spec, self._task.evaluates, history)
        self._checkpoints = Checkpoints(saved, self._saver, members, self._intervals, progress)
        self._checkpoints.on_committed = self._on_committed
        # Release 1 wrote its last checkpoint before its last evaluation.
        self._evaluate_at = history.samples if saved and saved.state.format_version == 1 else None
        self._total = cursor.total
        self._joining.hand_out(saved, Begin(offset=history.samples, total_samples=self._total), attempt.plan)

    def run(self) -> None:
        self._start()
        while action := self._next_action():
            action()
        self._changes.needs_workers = False
        if self._course.failure is not None:
            self._fail(self._course.failure)
        self._finish("Stopped" if self._stopping else "Succeeded")

    def _next_action(self) -> Action | None:
        """The most urgent one. Each returns early if a member is lost meanwhile."""
        generations, checkpoints, joining = self._generations, self._checkpoints, self._joining
        listen = self._members.listen
        if generations.broken:
            return self._recover
        if self._evaluation_due():  # before the checkpoint, so that this holds it
            return self._evaluate if self._at_rest else self._rest
        wanted = self._over() or generations.waiting or self._joiner_needs_state()
        if checkpoints.due or (wanted and checkpoints.has_news):
            if checkpoints.writing or joining.receiving:
                return listen
            return self._checkpoint if self._at_rest else self._rest
        if self._over():
            return listen if checkpoints.writing else None
        if joining.awaiting and not (checkpoints.writing or checkpoints.has_news):
            return self._hand_out
        if self._synchronous and (joining.awaiting or joining.receiving):
            return listen  # a step now would leave the joiner behind
        if generations.change_due:
            if checkpoints.writing and generations.leaving.intersection(map(str, saving_stages(self._plan))):
                return listen  # it is still sending its part
            return self._change if self._at_rest else self._rest
        return listen if generations.waiting else self._train

    def _start(self) -> None:
        first, generations, progress = set(process_names(self._folder.attempt.plan)), self._generations, self._progress
        generations.prepare(COORDINATOR)
        while first.intersection(generations.starting):
            self._members.listen()
        if not self._joining.trains:
            raise HetPipeError("Task.optimizer optimizes none of the model's trainable parameters")
        self._life.on_sigterm = lambda: self._members.put(Stop())
        self._change()
        saved, plan = self._checkpoints.saved, generations.plan
        on = f"{len(plan.workers)} worker(s) of {len(plan.stages)} stage(s) in all"
        progress.begin("resumed" if saved else "started", f"Training on {on}", self._course.cursor.total)
        if saved is not None and self._trained():
            progress.warn(
                f"There is nothing left to train: the job had ended after {progress.history.samples:,} samples. "
                "To go on, raise spec.epochs or spec.minibatches, or spec.evaluation.patience if that ended it."
            )

    def _over(self) -> bool:
        return self._stopping or self._course.failure is not None or self._trained()

    def _trained(self) -> bool:
        return self._course.cursor.finished or self._criterion.lost_patience(self._progress.history.evaluations)

    def _joiner_needs_state(self) -> bool:
        """Under WSP any checkpoint that is under way will do, since the weights come from the servers."""
        busy = self._checkpoints.writing or self._joining.receiving
        return self._joining.awaiting and (self._synchronous or not busy)

    def _ask(self, names: list[str], question: Message, kind: type[Kind]) -> dict[str, Kind]:
        """For answers that need all members, and so may never come once one is lost."""
        return self._members.ask(names, question, kind, unless=lambda: self._generations.broken)

    def _await(self, condition: Callable[[], bool]) -> None:
        while not (condition() or self._generations.broken):
            self._members.listen()

    def _train(self) -> None:
        """Train until something falls due, and wait for the waves that are under way."""
        members, course, cursor = self._members, self._course, self._course.cursor
        if cursor.stale:
            members.tell(self._first_stages, Reposition(position=cursor.renew()))
        offset = min(self._intervals.next_pause(self._progress.history), cursor.total or NEVER)
        waves = max(cursor.waves_to(offset), course.waves + 1)
        self._at_rest = False
        course.resume()
        members.tell(self._first_stages, Train(waves=waves))
        self._await(lambda: course.waves == waves or self._must_pause())
        if course.waves < waves and not self._generations.broken:
            held = self._ask(self._first_stages, Hold(), Held)
            if self._generations.broken:
                return
            waves = max(answer.waves for answer in held.values())
            members.tell(self._first_stages, Train(waves=waves))
        self._await(lambda: course.waves == waves)

    def _must_pause(self) -> bool:
        due = self._checkpoints.due or self._generations.change_due or self._joiner_needs_state()
        return due or self._over() or self._course.cursor.stale

    def _rest(self) -> None:
        answers = self._ask(self._stages, Rest(clock=self._course.waves), Rested)
        self._at_rest = not self._generations.broken
        if self._at_rest and (warning := drift_warning(answers.values())):
            self._progress.warn(warning)

    def _evaluation_due(self) -> bool:
        history = self._progress.history
        if self._stopping or self._course.failure:
            return False
        ended = self._course.cursor.finished or self._evaluate_at == history.samples
        return self._intervals.evaluation_due(history, ended)

    def _evaluate(self) -> None:
        """A stop cuts it short. So does a loss, after which the others share the data out again."""
        progress = self._progress
        answers = self._members.ask(self._stages, Order(to="evaluate"), EvaluationReport).values()
        self._course.failure = next((answer.failure for answer in answers if answer.failure), None)
        if self._stopping or self._course.failure or self._generations.broken:
            return
        self._criterion.check(list(dict.fromkeys(name for answer in answers for name in answer.metrics)))
        evaluation = progress.evaluation_of(answers)
        best = self._criterion.since_best([*progress.history.evaluations, evaluation]) == 0
        progress.add_evaluation(evaluation, best)
        rivals = [each for each in progress.history.evaluations if each.samples >= self._folder.best_since]
        if self._spec.checkpoint.keep_best and rivals and self._criterion.since_best(rivals) == 0:
            self._checkpoints.best_at = evaluation.samples

    def _checkpoint(self) -> None:
        self._checkpoints.take(self._plan, self._joining.ready, self._course.cursor.position())

    def _hand_out(self) -> None:
        saved = self._checkpoints.saved
        offset = saved.state.history.samples if saved else 0
        self._joining.hand_out(saved, Begin(offset=offset, total_samples=self._total))

    def _recover(self) -> None:
        """Deal again whatever some worker's weights may lack. The next generation then starts from the first one's."""
        answers = self._members.ask(self._stages, Abandon(), Abandoned)
        self._redone += self._course.go_back(min(answer.merged for answer in answers.values()))
        self._unlevelled |= not self._at_rest
        self._change()

    def _change(self) -> None:
        """Begin a generation. The stages must be at rest, or have abandoned the last one."""
        generations, course = self._generations, self._course
        plan = self._changes.begin()
        self._plan = plan = plan if self._rule is None else plan.under_rule(self._spec, self._rule)
        course.begin_generation(plan)
        self._stages = [str(stage) for stage in stage_ids(plan)]
        self._first_stages = [str(stage) for stage in stage_ids(plan) if stage.stage == 0]
        self._unlevelled |= generations.has_newcomers
        self._entering, self._at_rest = set(generations.active), False
        generation = Generation(
            number=generations.number,
            plan=plan,
            offset=self._progress.history.samples,
            position=course.cursor.position(),
            skips_left=course.skips_left,
            levels=self._unlevelled,
        )
        self._members.tell(generations.active, generation)
        self._await(lambda: not self._entering)
        if not generations.broken:
            self._changes.enter(self._redone)
            self._at_rest, self._unlevelled, self._redone = True, False, 0

    def _on_entered(self, entered: Entered) -> None:
        if entered.generation == self._generations.number:
            self._entering.discard(entered.sender)

    def _on_committed(self) -> None:
        if self._joining.awaiting and not (self._synchronous or self._over()):
            self._hand_out()

    def _on_departure(self, processes: list[str]) -> None:
        self._joining.forget(processes)
        self._saver.stop_awaiting(processes)
        if self._generations.broken:
            self._members.tell(self._first_stages, Interrupt())
        if self._generations.must_stop:
            self._stop()

    def _on_stop(self, stop: Stop) -> None:
        """In an elastic attempt, a member that is told to stop leaves alone if the others can carry the job on."""
        alone = self._folder.attempt.elastic and bool(stop.sender)
        if alone:
            self._changes.release(stop.sender)
        if not alone or self._generations.must_stop:
            self._stop()

    def _stop(self) -> None:
        self._stopping = True
        self._members.tell(self._first_stages, Interrupt())

    def _log_row(self, row: dict[str, Any]) -> None:
        if self._task.logs and self._life.on_parting is None:
            self._members.tell(self._generations.senior[:1], Row(row=row))

    def _fail(self, outcome: Outcome) -> None:
        """The stage's end brings this process down, as a consequence and not a cause."""
        self._progress.add_event("failed", outcome.message)
        self._progress.close()
        if outcome.process not in self._generations:
            self._life.exit(outcome.model_copy(update={"process": COORDINATOR}))
        self._members.tell([outcome.process], Fail(outcome=outcome))
        while outcome.process in self._generations:
            self._members.listen()
        raise Failure("PeerLost", f"{outcome.process} has failed", outcome.process)

    def _finish(self, reason: Reason) -> None:
        """The others end first, so their devices are free while the results are written."""
        members, progress, saved = self._members, self._progress, self._checkpoints.saved
        if reason == "Succeeded" and saved is None:
            raise HetPipeError("Task.data gave no samples")
        if reason == "Succeeded" and not self._course.cursor.finished:
            progress.add_event("patience", f"{self._criterion.name} has stopped improving (spec.evaluation.patience)")
        progress.add_event("finished" if reason == "Succeeded" else "stopped", f"{progress.history.samples:,} samples")
        active = [name for name in self._generations.active if name != COORDINATOR]
        members.ask(active, Finish(reason=reason), Finishing)
        self._life.on_parting = lambda: None
        members.tell([name for name in self._generations.processes if name != COORDINATOR], Exit(reason=reason))
        if reason == "Succeeded" and saved is not None:
            write_results(self._folder, saved, progress.summary(), self._task.saves, progress.warn)
        progress.close()
        self._life.end(reason)
