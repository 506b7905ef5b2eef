"""Notices that the user wants a local job to stop: by a signal, or by closing the terminal or the pipe."""

import contextlib
import errno
import os
import select
import signal
import sys
from collections.abc import Iterator
from time import monotonic
from typing import Any, TextIO, cast

from hetpipe_core.formats.plan import Plan

INTERRUPT_SECONDS = 10
SLOW_DISK_MIB_PER_SECOND = 20
ECHO_SECONDS = 0.1
"""`timeout` signals its command and then the command's group, so one request can arrive twice."""


def checkpoint_patience(plan: Plan) -> float:
    """How long Ctrl-C waits: enough for the waves under way and for writing the checkpoint."""
    waves = (plan.sync.clock_distance + 2) * plan.sync.samples_per_wave / plan.samples_per_second
    return INTERRUPT_SECONDS + 2 * waves + (plan.checkpoint_mib or 0) / SLOW_DISK_MIB_PER_SECOND


class StopRequests:
    """The first request asks for a checkpoint. A second Ctrl-C or SIGTERM ends the job without one."""

    def __init__(self) -> None:
        self.first_signal: int | None = None
        self._insisted_at: list[float] = []

    def add(self, number: int) -> None:
        # A closing terminal may send SIGHUP several times, and its session SIGTERM as well.
        if number in (signal.SIGINT, signal.SIGTERM):
            self._insisted_at.append(monotonic())
        self.first_signal = self.first_signal or number

    def out_of_patience(self, seconds: float) -> bool:
        """A lone SIGTERM or SIGHUP waits for as long as it takes."""
        times = self._insisted_at
        if times and times[-1] - times[0] > ECHO_SECONDS:
            return True
        limited = self.first_signal == signal.SIGINT or len(times) > 1
        return limited and bool(times) and monotonic() > times[0] + seconds

    def check_output(self) -> None:
        """Finds a closed pipe even while the job prints nothing."""
        poller = select.poll()
        poller.register(1, 0)
        if any(events & (select.POLLERR | select.POLLHUP) for _, events in poller.poll(0)):
            self.output_closed()

    def output_closed(self) -> None:
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # under `nohup`, the job is meant to go on
            self.add(signal.SIGPIPE)

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
        before = {number: signal.signal(number, lambda number, _: self.add(number)) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    @contextlib.contextmanager
    def guarding_output(self) -> Iterator[None]:
        """Within it, printing never raises."""
        output, errors = (cast(TextIO, _GuardedStream(stream, self)) for stream in (sys.stdout, sys.stderr))
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            try:
                yield
            finally:
                output.flush()


class _GuardedStream:
    def __init__(self, stream: TextIO, requests: StopRequests) -> None:
        self._stream, self._requests = stream, requests

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._guarded():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._guarded():
            self._stream.flush()

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.EPIPE, errno.EIO):
                with open(os.devnull, "w") as nowhere:  # for what is still buffered when Python exits
                    os.dup2(nowhere.fileno(), self._stream.fileno())
                self._requests.output_closed()
