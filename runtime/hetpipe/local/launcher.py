"""Starts an attempt's processes on this machine, watches them, and leaves none behind."""

import contextlib
import multiprocessing
import os
import secrets
import signal
import time
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from hetpipe.checkpoint.files import writing
from hetpipe.local.child import run_child
from hetpipe.process.main import Grants
from hetpipe.transport.mesh import listen
from hetpipe_core.attempt import COORDINATOR, Attempt, Outcome, Progress, first_cause, process_names
from hetpipe_core.job import JobSpec
from hetpipe_core.plan import Plan

LOOPBACK = "127.0.0.1"
LOGS = "logs"
CAUSE_SECONDS = 2.0
"""How long a lost peer's own report may lag behind the loss."""


class LocalAttempt:
    """A context manager: the processes start on entry, and are gone on exit."""

    def __init__(
        self, spec: JobSpec, plan: Plan, out: Path, cards: Mapping[str, int] | None = None, **fields: Any
    ) -> None:
        """`cards` gives each GPU stage its CUDA index, and `fields` are the Attempt's."""
        self._store = listen(LOOPBACK, 0)
        self._cards = cards or {}
        self.attempt = Attempt(
            token=secrets.token_hex(16),
            spec=spec,
            plan=plan,
            coordinator_host=LOOPBACK,
            store_port=self._store.getsockname()[1],
            output_dir=str(out.resolve()),
            **{"http_port": None, "join_seconds": max(10, spec.network.timeout_seconds), **fields},
        )
        self.processes: dict[str, BaseProcess] = {}
        self.http_ports: dict[str, int] = {}
        self.outcomes: dict[str, Outcome] = {}
        self.progress = Progress()
        self._reports: dict[str, Connection] = {}
        self._failed_at: float | None = None

    def __enter__(self) -> "LocalAttempt":
        try:
            with self._store:
                logs = Path(self.attempt.output_dir, LOGS)
                with writing(logs):
                    logs.mkdir(parents=True, exist_ok=True)
                for name in process_names(self.attempt.plan):
                    self._start(name, logs / f"{name}.log")
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def stop(self) -> None:
        """Ask the job to checkpoint and end."""
        self.processes[COORDINATOR].terminate()

    def kill(self) -> None:
        for process in self.processes.values():
            assert process.pid is not None
            process.kill()
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        for process in self.processes.values():
            process.join()
        for reports in self._reports.values():
            reports.close()

    def wait(self, watch: Callable[[Progress], None] = lambda _: None) -> Outcome:
        """The attempt's outcome: server 0's, or the first cause of a failure."""
        while (outcome := self.poll(0.1)) is None:
            watch(self.progress)
        watch(self.progress)
        return outcome

    def poll(self, seconds: float) -> Outcome | None:
        running = [name for name in self.processes if name not in self.outcomes]
        wait([self._reports[name] for name in running] + [self.processes[name].sentinel for name in running], seconds)
        for name in running:
            self._read(name)
        cause = first_cause(self.outcomes.values())
        if len(self.outcomes) == len(self.processes):
            return self.outcomes[COORDINATOR] if cause is None else cause
        if cause is None or (cause.reason == "Stopped" and self.progress.training):
            return None
        self._failed_at = self._failed_at or time.monotonic()
        patient = cause.reason == "PeerLost" and time.monotonic() < self._failed_at + CAUSE_SECONDS
        return None if patient else cause

    def _start(self, name: str, log: Path) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([run_child.__module__])
        self._reports[name], reports = context.Pipe(duplex=False)
        with contextlib.ExitStack() as closing:
            closing.enter_context(reports)
            http = None
            if self.attempt.http_port is not None:
                http = closing.enter_context(listen(LOOPBACK, 0))
                self.http_ports[name] = http.getsockname()[1]
            grants = Grants(self._store if name == COORDINATOR else None, http, self._cards.get(name, 0))
            arguments = (self.attempt, name, grants, reports, log, dict(os.environ))
            process = context.Process(target=run_child, args=arguments, name=name)
            process.start()
        self.processes[name] = process

    def _read(self, name: str) -> None:
        code, reports = self.processes[name].exitcode, self._reports[name]
        with contextlib.suppress(EOFError, OSError):
            while reports.poll():
                news = reports.recv()
                if isinstance(news, Outcome):
                    self.outcomes[name] = news
                    return
                self.progress = news
        if code == -signal.SIGTERM:  # before it could catch the signal
            self.outcomes[name] = Outcome(process=name, reason="Stopped", time=time.time())
        elif code is not None:
            how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with status {code}"
            self.outcomes[name] = Outcome(process=name, reason="Crashed", message=f"{name} {how}", time=time.time())
