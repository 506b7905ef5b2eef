"""Keeps the job's progress over all of its attempts, and shows it in the status, the metrics and the history."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import Evaluated, History
from hetpipe.coordinator.waves import Wave
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import JobMetrics
from hetpipe.protocol import EvaluationReport, Total
from hetpipe.reporting.history import HistoryLog
from hetpipe_core.formats.attempt import Membership, Progress
from hetpipe_core.formats.plan import Plan

SPEED_WAVES = 16
MOST_WARNINGS = 20
"""In the status. The history has them all."""


class ProgressTracker:
    """Counts samples and training time. Start-up, evaluations and pauses for checkpoints are not training time."""

    def __init__(
        self,
        history: History,
        folder: OutputFolder,
        life: Lifecycle,
        metrics: JobMetrics,
        on_row: Callable[[dict[str, Any]], None],
    ) -> None:
        self.history = history
        self.total_samples: int | None = None
        self._folder = folder
        self._membership: Membership | None = None
        self._life, self._metrics, self._on_row = life, metrics, on_row
        self._warnings: list[str] = []
        self._checkpoint_samples = history.samples or None
        self._recent = deque([(history.seconds, history.samples)], maxlen=SPEED_WAVES + 1)
        self._since = time.monotonic()
        self._furthest = history.samples
        """Waves that are trained again get no second row, so that the rows' samples never fall."""
        self._log: HistoryLog | None = None
        self._early: list[dict[str, Any]] = []

    def begin(self, event: str, message: str, total_samples: int | None) -> None:
        """Training begins. Until now the history was left as it was, in case the attempt is refused."""
        attempt, self.total_samples = self._folder.attempt, total_samples
        self._log = HistoryLog(self._folder, attempt.spec, attempt.job, self.history.rows, self.warn)
        self._furthest = max(self._furthest, self._log.samples)
        self.add_event(event, message)
        for fields in self._early:
            self._add_row(**fields)
        self.show()
        self._metrics.show_checkpoint()

    def start_stopwatch(self) -> None:
        self._since = time.monotonic()

    def add_wave(self, wave: Wave, samples: int, minibatches: int) -> float:
        """Returns the seconds that it took."""
        now, was = time.monotonic(), self.history
        took, self._since = now - self._since, now
        self._update(
            samples=was.samples + samples,
            minibatches=was.minibatches + minibatches,
            seconds=was.seconds + took,
            loss=was.loss if wave.loss is None else wave.loss,
            skipped=was.skipped + len(wave.troubles),
        )
        self._recent.append((self.history.seconds, self.history.samples))
        self._metrics.samples.inc(samples)
        if self.history.samples > self._furthest:
            self._furthest = self.history.samples
            self._add_row(
                minibatches=self.history.minibatches,
                loss=wave.loss,
                learningRate=wave.learning_rate,
                gradientNorm=wave.gradient_norm,
                samplesPerSecond=samples / took if took else None,
                time={activity: round(seconds, 6) for activity, seconds in wave.seconds.items()},
            )
        for trouble in wave.troubles:
            self.warn(f"Skipped a minibatch: {trouble.outcome.message}", "skipped")
        self.show()
        return took

    def go_back(self, earlier: History) -> None:
        """The waves since then will be trained again. The time that they took is spent."""
        self._update(samples=earlier.samples, minibatches=earlier.minibatches, skipped=earlier.skipped)

    def add_generation(self, number: int, plan: Plan) -> None:
        self._recent = deque([(self.history.seconds, self.history.samples)], maxlen=SPEED_WAVES + 1)
        self._metrics.show_generation(number, plan)

    def show_membership(self, membership: Membership) -> None:
        if membership != self._membership:
            self._membership = membership
            self._metrics.show_slowdowns(membership.slowdowns)
            self.show()

    def show_clocks(self, clocks: Mapping[int, int]) -> None:
        self._metrics.show_clocks(clocks)

    def evaluation_of(self, answers: Iterable[EvaluationReport]) -> Evaluated:
        losses, metrics = [], defaultdict(list)
        for answer in answers:
            losses.append(answer.loss)
            for name, total in answer.metrics.items():
                metrics[name].append(total)
        means = {name: mean for name, totals in metrics.items() if (mean := _mean(totals)) is not None}
        now = self.history
        return Evaluated(samples=now.samples, seconds=now.seconds, eval_loss=_mean(losses), metrics=means)

    def add_evaluation(self, evaluation: Evaluated, best: bool) -> None:
        self._update(evaluations=[*self.history.evaluations, evaluation])
        self._add_row(evalLoss=evaluation.eval_loss, metrics=evaluation.metrics, best=best)
        self.show()

    def add_checkpoint(self, samples: int) -> None:
        self._checkpoint_samples = samples
        self._metrics.show_checkpoint()
        self.show()
        if self._log is not None:
            self._log.flush()

    def add_event(self, event: str, message: str, **fields: Any) -> None:
        self._add_row(event=event, message=message, **fields)

    def warn(self, text: str, event: str = "warning") -> None:
        """Several stages may give the same warning, which is shown once."""
        if text in self._warnings and event == "warning":
            return
        if len(self._warnings) < MOST_WARNINGS:
            self._warnings.append(text)
        self.add_event(event, text)
        self.show()

    def close(self) -> None:
        if self._log is not None:
            self._log.close()

    def summary(self) -> dict[str, Any]:
        history = self.history
        summary = history.model_dump(mode="json", exclude={"rows"})
        summary["samplesPerSecond"] = history.samples / history.seconds if history.seconds else 0
        if history.evaluations:
            summary |= {"evalLoss": history.evaluations[-1].eval_loss, "metrics": history.evaluations[-1].metrics}
        return summary

    def show(self) -> None:
        if self._log is None:
            if self._membership is not None:
                self._life.show(Progress(membership=self._membership))
            return
        history = self.history
        (began, before), (ended, after) = self._recent[0], self._recent[-1]
        evaluated = history.evaluations[-1] if history.evaluations else None
        progress = Progress(
            training=True,
            minibatches=history.minibatches,
            samples=history.samples,
            total_samples=self.total_samples,
            seconds=history.seconds,
            samples_per_second=(after - before) / (ended - began) if ended > began else None,
            loss=history.loss,
            eval_loss=evaluated.eval_loss if evaluated else None,
            metrics=evaluated.metrics if evaluated else {},
            checkpoint_samples=self._checkpoint_samples,
            warnings=self._warnings,
            membership=self._membership,
        )
        self._metrics.show_progress(progress)
        self._life.show(progress)

    def _add_row(self, **fields: Any) -> None:
        if self._log is None:
            self._early.append(fields)
            return
        row = {"samples": self._furthest, "seconds": self.history.seconds}
        row |= {name: value for name, value in fields.items() if value is not None}
        self._on_row(row)
        self._log.add(row)
        self._update(rows=self._log.rows)

    def _update(self, **changes: Any) -> None:
        self.history = self.history.model_copy(update=changes)


def _mean(totals: list[Total]) -> float | None:
    count = sum(total.count for total in totals)
    return sum(total.sum for total in totals) / count if count else None
