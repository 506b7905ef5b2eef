"""Shows a local job's progress: a live bar on a terminal, and otherwise a line now and then."""

import time
from collections.abc import Iterable
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn
from rich.progress import Progress as Bar

from hetpipe.reporting.wording import printable
from hetpipe_core.formats.attempt import Progress

LINE_SECONDS = 5


class Display:
    """Shows each warning once, and none of the `notes` that were printed with the plan."""

    def __init__(self, console: Console, notes: Iterable[str] = ()) -> None:
        self._console = console
        columns = (BarColumn(24), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
        self._bar = Bar(*columns, console=console, disable=not console.is_terminal)
        self._task = self._bar.add_task("starting", total=None)
        self._shown = Progress()
        self._said = set(notes)
        self._line_due = 0.0

    def __enter__(self) -> "Display":
        if self._console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def say(self, text: str) -> None:
        self._console.print(printable(text), markup=False, emoji=False, highlight=False, soft_wrap=True)

    def show(self, progress: Progress) -> None:
        before, self._shown = self._shown, progress
        for warning in progress.warnings:
            if warning not in self._said:
                self._said.add(warning)
                self.say(f"warning: {warning}")
        if progress == before or not progress.training:
            return
        if (progress.eval_loss, progress.metrics) != (before.eval_loss, before.metrics):
            self.say(f"Evaluation: {_describe_evaluation(progress)}")
        text, total = _describe(progress), progress.total_samples
        self._bar.update(self._task, completed=progress.samples, total=total, description=text)
        if not self._console.is_terminal and progress.samples_per_second and time.monotonic() >= self._line_due:
            self._line_due = time.monotonic() + LINE_SECONDS
            self.say(f"{progress.samples / total:4.0%} {text}" if total else text)


def _describe_evaluation(progress: Progress) -> str:
    values = [("loss", progress.eval_loss), *progress.metrics.items()]
    return ", ".join(f"{name} {value:.4g}" for name, value in values if value is not None)


def _describe(progress: Progress) -> str:
    """A stream of unknown length has no total, and so no time that is left."""
    parts = [f"minibatch {progress.minibatches:,}"]
    if progress.loss is not None:
        parts.append(f"loss {progress.loss:.4g}")
    if speed := progress.samples_per_second:
        parts.append(f"{speed:,.{0 if speed >= 100 else 2}f} samples/s")
        if progress.total_samples is not None:
            seconds = (progress.total_samples - progress.samples) / speed
            parts.append(f"{timedelta(seconds=round(seconds))} left" if seconds < 1e9 else "decades left")
    return "  ".join(parts)
