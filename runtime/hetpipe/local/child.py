"""The start of each local process. The fork server imports this module, and with it torch, once for all of them."""

import multiprocessing
import os
import signal
import sys
import threading
from multiprocessing.connection import Connection
from pathlib import Path

import torch._dynamo  # noqa: F401  # optimizers and export import it, which takes seconds

from hetpipe.process.lifecycle import Lifecycle
from hetpipe.process.main import Grants, run_process
from hetpipe_core.attempt import Attempt, Outcome, Progress


def run_child(
    attempt: Attempt, name: str, grants: Grants, reports: Connection, log: Path, environment: dict[str, str]
) -> None:
    os.setsid()  # so that Ctrl-C reaches the launcher alone, and one signal ends this process with its loaders
    os.environ.clear()
    os.environ.update(environment)
    with log.open("a") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    threading.Thread(target=_end_with_launcher, daemon=True).start()

    def report(news: Outcome | Progress) -> None:
        reports.send(news)

    run_process(attempt, Lifecycle(name, report, report), grants)


def _end_with_launcher() -> None:
    launcher = multiprocessing.parent_process()
    assert launcher is not None
    launcher.join()
    os.killpg(0, signal.SIGKILL)
