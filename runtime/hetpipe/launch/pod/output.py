"""A training pod's output: readable lines of progress, and a copy of all that Python prints, for server 0 to keep.

The copy is taken in Python and not from the file descriptors. A pipe in between would swallow the last words of a
process that crashes, which the pod's own log must have.
"""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TextIO

from hetpipe_core.formats.attempt import Progress

PROGRESS_SECONDS = 10
_FORWARD_SECONDS = 0.2
_LAST_WORDS_SECONDS = 0.3
_MOST_WRITES = 4000
"""Held between two hand-overs. The oldest are dropped."""
_MOST_CHARACTERS = 64_000
"""Of one write, and of one hand-over."""


class OutputCopy:
    """Once made, it copies what is written to `sys.stdout` and `sys.stderr`."""

    def __init__(self) -> None:
        self._writes: deque[str] = deque(maxlen=_MOST_WRITES)
        self._receiver: Callable[[], Callable[[str], None] | None] = lambda: None
        self._lock = threading.Lock()
        sys.stdout = _Tee(sys.stdout, self._writes)
        sys.stderr = _Tee(sys.stderr, self._writes)

    def forward_to(self, receiver: Callable[[], Callable[[str], None] | None]) -> None:
        """`receiver` gives the function that takes text, or None while there is no way to server 0."""
        self._receiver = receiver
        threading.Thread(target=self._forward_forever, daemon=True).start()

    def finish(self) -> None:
        """Gives the last lines a moment to leave. A link that hangs must not keep the process alive."""
        threading.Thread(target=self._forward, daemon=True).start()
        time.sleep(_LAST_WORDS_SECONDS)

    def _forward_forever(self) -> None:
        while True:
            time.sleep(_FORWARD_SECONDS)
            self._forward()

    def _forward(self) -> None:
        with self._lock, suppress(Exception):  # a lost link is reported by those who train over it
            if self._writes and (receive := self._receiver()) is not None:
                text = "".join(self._writes.popleft() for _ in range(len(self._writes)))
                receive(text[-_MOST_CHARACTERS:])


class _Tee:
    """Takes no lock, so that it also works in a signal handler and in a forked data loader."""

    def __init__(self, stream: TextIO, writes: deque[str]) -> None:
        self._stream, self._writes = stream, writes

    def write(self, text: str) -> int:
        written = self._stream.write(text)
        self._writes.append(text[-_MOST_CHARACTERS:])
        return written

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class ProgressLines:
    """Prints each warning, evaluation and checkpoint as it comes, and the state of training now and then."""

    def __init__(self) -> None:
        self._last = Progress()
        self._warned: set[str] = set()
        self._due = 0.0

    def show(self, progress: Progress) -> None:
        last, self._last = self._last, progress
        lines = [f"warning: {warning}" for warning in progress.warnings if warning not in self._warned]
        self._warned.update(progress.warnings)
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + PROGRESS_SECONDS
            lines.append(_training_line(progress))
        if (progress.eval_loss, progress.metrics) != (last.eval_loss, last.metrics):
            values = {"loss": progress.eval_loss, **progress.metrics}
            figures = (f"{name} {value:.4g}" for name, value in values.items() if value is not None)
            lines.append(f"Evaluation: {', '.join(figures)}")
        if progress.checkpoint_samples not in (None, last.checkpoint_samples):
            lines.append(f"The newest checkpoint is at {progress.checkpoint_samples:,} samples")
        for line in lines:
            print(f"{time.strftime('%H:%M:%S', time.gmtime())} {line}", flush=True)


def _training_line(progress: Progress) -> str:
    figures = [f"Trained {progress.samples:,} samples"]
    if total := progress.total_samples:
        figures = [f"Trained {progress.samples:,} of {total:,} samples ({100 * progress.samples // total}%)"]
    if progress.loss is not None:
        figures.append(f"loss {progress.loss:.4g}")
    if progress.samples_per_second:
        figures.append(f"{progress.samples_per_second:,.1f} samples/s")
    return ", ".join(figures)
