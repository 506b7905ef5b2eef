"""Starts an attempt's processes on this machine, watches them, and leaves none behind."""

import contextlib
import secrets
import time
from collections.abc import Callable, Mapping
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from hetpipe.launch.local.child import Child, train
from hetpipe.launch.process import Grants
from hetpipe.transport.mesh import listen
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, Outcome, Progress, first_cause, process_names, stage_ids
from hetpipe_core.formats.plan import Plan

LOOPBACK = "127.0.0.1"
CAUSE_SECONDS = 2.0
"""How long a lost peer's own report may lag behind the loss."""


def cards_of(spec: JobSpec, plan: Plan) -> dict[str, int]:
    """Each GPU stage's CUDA index, by the stage's name."""
    if spec.devices.kind != "gpu":
        return {}
    stages = zip(stage_ids(plan), plan.stages, strict=True)
    return {str(name): int(str(stage.resource).removeprefix("cuda:")) for name, stage in stages}


class LocalAttempt:
    """A context manager: the processes start on entry, and are gone on exit."""

    def __init__(
        self, spec: JobSpec, plan: Plan, out: Path, cards: Mapping[str, int] | None = None, **fields: Any
    ) -> None:
        """`cards` gives each GPU stage its CUDA index, and `fields` are the Attempt's.

        `out` gets the processes' logs, and also the results unless `fields` has another `output_dir`.
        """
        self._out = out.resolve()
        defaults: dict[str, Any] = {
            "output_dir": str(self._out),
            "http_port": None,
            "join_seconds": max(10, spec.network.timeout_seconds),
        }
        self._store = listen(LOOPBACK, 0)
        self._cards = cards or {}
        self.attempt = Attempt(
            token=secrets.token_hex(16),
            spec=spec,
            plan=plan,
            coordinator_host=LOOPBACK,
            store_port=self._store.getsockname()[1],
            **(defaults | fields),
        )
        self.children: dict[str, Child] = {}
        self.http_ports: dict[str, int] = {}
        self.outcomes: dict[str, Outcome] = {}
        self.progress = Progress()
        self._failed_at: float | None = None

    def __enter__(self) -> "LocalAttempt":
        try:
            with self._store:
                for name in process_names(self.attempt.plan):
                    self._start(name)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for child in self.children.values():
            child.kill()
        for child in self.children.values():
            child.close()

    def stop(self) -> None:
        """Ask the job to checkpoint and end."""
        self.children[COORDINATOR].process.terminate()

    def wait(self, watch: Callable[[Progress], None] = lambda _: None) -> Outcome:
        """The attempt's outcome: server 0's, or the first cause of a failure."""
        while (outcome := self.poll(0.1)) is None:
            watch(self.progress)
        watch(self.progress)
        return outcome

    def poll(self, seconds: float) -> Outcome | None:
        running = [child for name, child in self.children.items() if name not in self.outcomes]
        wait([*(child.news for child in running), *(child.process.sentinel for child in running)], seconds)
        for child in running:
            for news in child.read():
                if isinstance(news, Outcome):
                    self.outcomes.setdefault(child.name, news)
                else:
                    self.progress = news
        cause = first_cause(self.outcomes.values())
        if len(self.outcomes) == len(self.children):
            return cause or self.outcomes[COORDINATOR]
        if cause is None or (cause.reason == "Stopped" and self.progress.training):
            return None
        self._failed_at = self._failed_at or time.monotonic()
        patient = cause.reason == "PeerLost" and time.monotonic() < self._failed_at + CAUSE_SECONDS
        return None if patient else cause

    def _start(self, name: str) -> None:
        with contextlib.nullcontext() if self.attempt.http_port is None else listen(LOOPBACK, 0) as http:
            if http is not None:
                self.http_ports[name] = http.getsockname()[1]
            grants = Grants(self._store if name == COORDINATOR else None, http, self._cards.get(name, 0))
            self.children[name] = Child(name, self._out, train, self.attempt, name, grants)
