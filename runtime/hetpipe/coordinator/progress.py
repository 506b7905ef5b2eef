"""Keeps the job's progress over all of its attempts, and shows it in the status, the metrics and the history."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Any

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.format import Evaluated, History
from hetpipe.coordinator.waves import Wave
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import JobMetrics
from hetpipe.protocol import EvaluationReport, Total
from hetpipe.reporting.history import HistoryLog
from hetpipe_core.formats.attempt import Progress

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
        self.training = False
        self._life, self._metrics, self._on_row = life, metrics, on_row
        self._warnings: list[str] = []
        self._checkpoint_samples = history.samples or None
        self._recent = deque([(history.seconds, history.samples)], maxlen=SPEED_WAVES + 1)
        self._since = time.monotonic()
        self._log = HistoryLog(folder, folder.attempt.spec, folder.attempt.job, history.rows, self.warn)

    def start_stopwatch(self) -> None:
        self._since = time.monotonic()

    def add_wave(self, wave: Wave, samples: int, minibatches: int) -> None:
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
        if samples:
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
        self._log.flush()

    def add_event(self, event: str, message: str) -> None:
        self._add_row(event=event, message=message)

    def warn(self, text: str, event: str = "warning") -> None:
        """Several stages may give the same warning, which is shown once."""
        if text in self._warnings and event == "warning":
            return
        if len(self._warnings) < MOST_WARNINGS:
            self._warnings.append(text)
        self.add_event(event, text)
        self.show()

    def close(self) -> None:
        self._log.close()

    def summary(self) -> dict[str, Any]:
        history = self.history
        summary = history.model_dump(mode="json", exclude={"rows"})
        summary["samplesPerSecond"] = history.samples / history.seconds if history.seconds else 0
        if history.evaluations:
            summary |= {"evalLoss": history.evaluations[-1].eval_loss, "metrics": history.evaluations[-1].metrics}
        return summary

    def show(self) -> None:
        if not self.training:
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
        )
        self._metrics.show_progress(progress)
        self._life.show(progress)

    def _add_row(self, **fields: Any) -> None:
        row = {"samples": self.history.samples, "seconds": self.history.seconds}
        row |= {name: value for name, value in fields.items() if value is not None}
        self._on_row(row)
        self._log.add(row)
        self._update(rows=self._log.rows)

    def _update(self, **changes: Any) -> None:
        self.history = self.history.model_copy(update=changes)


def _mean(totals: list[Total]) -> float | None:
    count = sum(total.count for total in totals)
    return sum(total.sum for total in totals) / count if count else None
