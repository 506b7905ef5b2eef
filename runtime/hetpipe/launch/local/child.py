"""One local process, as the launcher sees it and as it starts."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from hetpipe.checkpoint.files import writing
from hetpipe.checkpoint.names import LOGS
from hetpipe.launch.local.fork_server import STOP_SIGNALS, fork_context
from hetpipe.launch.process import Grants, run_process
from hetpipe.lifecycle import Lifecycle
from hetpipe_core.formats.attempt import Attempt, Outcome


class Child:
    """A process in a session of its own, whose output goes to a file under `out`.

    Ctrl-C therefore reaches the launcher alone, and one signal ends the process together with its data loaders.
    `work` gets a function that sends messages to the launcher.
    """

    def __init__(self, name: str, out: Path, work: Callable[..., None], *arguments: Any) -> None:
        with writing(out / LOGS):
            (out / LOGS).mkdir(parents=True, exist_ok=True)
            (log := out / LOGS / f"{name}.log").touch()
        context = fork_context()
        self.name = name
        self.news, sender = context.Pipe(duplex=False)
        with sender:
            self.process = context.Process(target=_start, args=(work, arguments, sender, log, dict(os.environ)))
            self.process.start()

    def read(self) -> list[Any]:
        """The messages so far. If the process is gone, an Outcome that says how it ended comes last."""
        code, news = self.process.exitcode, []
        with contextlib.suppress(EOFError, OSError):
            while self.news.poll():
                news.append(self.news.recv())
        if code == -signal.SIGTERM:  # before it could catch the signal
            news.append(Outcome(process=self.name, reason="Stopped", time=time.time()))
        elif code is not None:
            how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with status {code}"
            news.append(Outcome(process=self.name, reason="Crashed", message=f"{self.name} {how}", time=time.time()))
        return news

    def kill(self) -> None:
        assert self.process.pid is not None
        self.process.kill()
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, signal.SIGKILL)

    def close(self) -> None:
        self.kill()
        self.process.join()
        self.news.close()


def train(send: Callable[[Any], None], attempt: Attempt, name: str, grants: Grants) -> None:
    run_process(attempt, Lifecycle(name, send, send), grants)


def _start(
    work: Callable[..., None], arguments: tuple[Any, ...], sender: Connection, log: Path, environment: dict[str, str]
) -> None:
    os.setsid()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    os.environ.clear()
    os.environ.update(environment)
    with log.open("a") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    threading.Thread(target=_end_with_launcher, daemon=True).start()
    work(sender.send, *arguments)


def _end_with_launcher() -> None:
    launcher = multiprocessing.parent_process()
    assert launcher is not None
    launcher.join()
    os.killpg(0, signal.SIGKILL)
