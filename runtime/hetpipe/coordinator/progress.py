"""Keeps the job's progress, over all of its attempts."""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from typing import Any

from hetpipe.checkpoint.format import Evaluated, History
from hetpipe.lifecycle import Lifecycle
from hetpipe.metrics import JobMetrics
from hetpipe.transport.wire import Message
from hetpipe_core.formats.attempt import Progress

SPEED_WAVES = 16


class ProgressTracker:
    """Its stopwatch runs only while the job trains."""

    def __init__(
        self, history: History, total_samples: int, warnings: list[str], life: Lifecycle, metrics: JobMetrics
    ) -> None:
        self.history = history
        self._warnings = warnings
        self._total, self._life, self._metrics = total_samples, life, metrics
        self._checkpoint_samples = history.samples or None
        self._recent = deque([(history.seconds, history.samples)], maxlen=SPEED_WAVES + 1)
        self._since = time.monotonic()
        self._record()

    def start_stopwatch(self) -> None:
        self._since = time.monotonic()

    def add_wave(self, samples: int, minibatches: int, loss: float | None) -> None:
        now, was = time.monotonic(), self.history
        seconds, self._since = was.seconds + now - self._since, now
        self._recent.append((seconds, was.samples + samples))
        self._metrics.samples.inc(samples)
        loss = was.loss if loss is None else loss
        self._record(
            samples=was.samples + samples, minibatches=was.minibatches + minibatches, seconds=seconds, loss=loss
        )

    def add_evaluation(self, answers: Iterable[Message]) -> None:
        losses, metrics = [], defaultdict(list)
        for answer in answers:
            losses.append(answer["loss"])
            for name, total in answer["metrics"].items():
                metrics[name].append(total)
        means = {name: mean for name, totals in metrics.items() if (mean := _mean(totals)) is not None}
        was = self.history
        entry = Evaluated(samples=was.samples, seconds=was.seconds, eval_loss=_mean(losses), metrics=means)
        self._record(evaluations=[*was.evaluations, entry])

    def add_checkpoint(self) -> None:
        self._checkpoint_samples = self.history.samples
        self._metrics.show_checkpoint()
        self._record()

    def summary(self) -> dict[str, Any]:
        history = self.history
        summary = history.to_json() | {"samplesPerSecond": history.samples / history.seconds if history.seconds else 0}
        if history.evaluations:
            summary |= {"evalLoss": history.evaluations[-1].eval_loss, "metrics": history.evaluations[-1].metrics}
        return summary

    def _record(self, **changes: Any) -> None:
        history = self.history = self.history.model_copy(update=changes)
        (began, before), (ended, after) = self._recent[0], self._recent[-1]
        evaluated: Mapping[str, Any] = history.evaluations[-1].to_json() if history.evaluations else {}
        progress = Progress(
            training=True,
            minibatches=history.minibatches,
            samples=history.samples,
            total_samples=self._total,
            seconds=history.seconds,
            samples_per_second=(after - before) / (ended - began) if ended > began else None,
            loss=history.loss,
            eval_loss=evaluated.get("evalLoss"),
            metrics=evaluated.get("metrics", {}),
            checkpoint_samples=self._checkpoint_samples,
            warnings=self._warnings,
        )
        self._metrics.show_progress(progress)
        self._life.show(progress)


def _mean(totals: list[list[float]]) -> float | None:
    count = sum(count for _, count in totals)
    return sum(total for total, _ in totals) / count if count else None
