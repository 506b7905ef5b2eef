"""Ends a training process exactly once, from any thread, with an Outcome."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import NoReturn

from hetpipe.failures import outcome_of
from hetpipe_core.formats.attempt import Outcome, Progress, Reason
from hetpipe_core.formats.roster import Roster


class Lifecycle:
    def __init__(
        self, name: str, report_outcome: Callable[[Outcome], None], report_progress: Callable[[Progress], None]
    ) -> None:
        self.name = name
        self.on_sigterm: Callable[[], None] = lambda: self.end("Stopped")
        """Until training begins there is nothing to save."""
        self.on_parting: Callable[[], None] | None = None
        """Set once the attempt is ending by agreement. A peer that goes away then causes this call, not a failure."""
        self.on_output: Callable[[str], None] | None = None
        """Set once text that the process has printed can be passed on to server 0."""
        self.before_exit: Callable[[], None] = lambda: None
        self.progress: Progress | None = None
        self.rosters: SimpleQueue[Roster] = SimpleQueue()
        """In server 0 of an elastic attempt: those that have come, for the coordinator to take."""
        self._report_outcome, self._report_progress = report_outcome, report_progress
        self._reporting = threading.Lock()

    def show(self, progress: Progress) -> None:
        with self._reporting:
            self.progress = progress
            self._report_progress(progress)

    def spawn(self, work: Callable[[], object]) -> None:
        threading.Thread(target=self.guard, args=(work, "Crashed"), daemon=True).start()

    def guard(self, work: Callable[[], object], otherwise: Reason) -> None:
        try:
            work()
        except BaseException as error:
            outcome = outcome_of(self.name, error, otherwise)
            if self.on_parting is None or outcome.reason not in ("PeerLost", "Silent"):
                self.exit(outcome)
            self.on_parting()

    def end(self, reason: Reason) -> NoReturn:
        self.exit(Outcome(process=self.name, reason=reason, time=time.time()))

    def catch_sigterm(self) -> None:
        """Python runs handlers only between the main thread's instructions, so a thread reads the signal instead."""
        reader, self._wakeup = socket.socketpair()
        self._wakeup.setblocking(False)
        signal.set_wakeup_fd(self._wakeup.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGTERM, lambda *_: None)
        os.register_at_fork(after_in_child=_release_sigterm)

        def wait() -> None:
            while True:
                if signal.SIGTERM in reader.recv(64):
                    self.on_sigterm()

        self.spawn(wait)

    def exit(self, outcome: Outcome) -> NoReturn:
        """Threads that wait inside Gloo cannot be joined, so the interpreter is not shut down."""
        self._reporting.acquire()
        try:
            self._report_outcome(outcome.model_copy(update={"progress": self.progress}))
            sys.stdout.flush()
            sys.stderr.flush()
            self.before_exit()
        finally:
            os._exit(0 if outcome.reason in ("Succeeded", "Stopped") else 1)


def _release_sigterm() -> None:
    """A pool that the task forks and then terminates must not stop the job."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
