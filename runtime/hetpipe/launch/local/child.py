"""One local process, as the launcher sees it and as it starts."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection, wait
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

from hetpipe.checkpoint.files import writing
from hetpipe.checkpoint.names import LOGS
from hetpipe.emulation.pace import Pace
from hetpipe.launch.local.fork_server import STOP_SIGNALS, fork_context
from hetpipe.launch.process import Grants, run_process
from hetpipe.lifecycle import Lifecycle
from hetpipe_core.formats.attempt import Attempt, Outcome
from hetpipe_core.formats.roster import Roster

_rosters: SimpleQueue[Roster] = SimpleQueue()
"""In a child: those that the launcher has sent."""


class Throttle(NamedTuple):
    """An emulated card has become this many times slower."""

    factor: float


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
        orders, self._orders = context.Pipe(duplex=False)
        self._teller = ThreadPoolExecutor(1)
        with sender, orders:
            start = (work, arguments, sender, orders, log, dict(os.environ))
            self.process = context.Process(target=_start, args=start)
            self.process.start()

    def tell(self, order: Roster | Throttle) -> None:
        """It never blocks, not even on a frozen process. An order to one that has ended is dropped."""
        self._teller.submit(self._orders.send, order)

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
        self._teller.shutdown(cancel_futures=True)
        self._orders.close()


def train(send: Callable[[Any], None], attempt: Attempt, name: str, grants: Grants) -> None:
    life = Lifecycle(name, send, send)
    life.rosters = _rosters
    run_process(attempt, life, grants)


def _start(
    work: Callable[..., None],
    arguments: tuple[Any, ...],
    sender: Connection,
    orders: Connection,
    log: Path,
    environment: dict[str, str],
) -> None:
    os.setsid()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    os.environ.clear()
    os.environ.update(environment)
    with log.open("a") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    threading.Thread(target=_obey_launcher, args=(orders,), daemon=True).start()
    work(sender.send, *arguments)


def _obey_launcher(orders: Connection) -> None:
    """Takes its orders, and ends with it."""
    launcher = multiprocessing.parent_process()
    assert launcher is not None
    with contextlib.suppress(EOFError, OSError):
        while launcher.sentinel not in wait([orders, launcher.sentinel]):
            if isinstance(order := orders.recv(), Throttle):
                Pace.throttle = order.factor
            else:
                _rosters.put(order)
    os.killpg(0, signal.SIGKILL)
