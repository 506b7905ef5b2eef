"""Shows a local job's progress: a live bar on a terminal, and otherwise a line now and then."""

import time
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn
from rich.progress import Progress as Bar

from hetpipe_core.formats.attempt import Progress

LINE_SECONDS = 5


class Display:
    def __init__(self, console: Console) -> None:
        self._console = console
        columns = (BarColumn(24), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
        self._bar = Bar(*columns, console=console, disable=not console.is_terminal)
        self._task = self._bar.add_task("starting", total=None)
        self._shown = Progress()
        self._line_due = 0.0

    def __enter__(self) -> "Display":
        if self._console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def say(self, text: str) -> None:
        self._console.print(text, markup=False, highlight=False, soft_wrap=True)

    def show(self, progress: Progress) -> None:
        before, self._shown = self._shown, progress
        if progress == before or progress.total_samples is None:
            return
        for warning in progress.warnings[len(before.warnings) :]:
            self.say(f"warning: {warning}")
        if progress.eval_loss is not None and progress.eval_loss != before.eval_loss:
            metrics = "".join(f", {name} {value:.4g}" for name, value in progress.metrics.items())
            self.say(f"Evaluation: loss {progress.eval_loss:.4g}{metrics}")
        text = _describe(progress, progress.total_samples)
        self._bar.update(self._task, completed=progress.samples, total=progress.total_samples, description=text)
        if not self._console.is_terminal and progress.samples_per_second and time.monotonic() >= self._line_due:
            self._line_due = time.monotonic() + LINE_SECONDS
            self.say(f"{progress.samples / progress.total_samples:4.0%} {text}")


def _describe(progress: Progress, total_samples: int) -> str:
    parts = [f"minibatch {progress.minibatches:,}"]
    if progress.loss is not None:
        parts.append(f"loss {progress.loss:.4g}")
    if speed := progress.samples_per_second:
        left = timedelta(seconds=round((total_samples - progress.samples) / speed))
        parts += [f"{speed:,.{0 if speed >= 100 else 2}f} samples/s", f"{left} left"]
    return "  ".join(parts)
