"""Accounts for a stage's time, for metrics, the history and traces. It never waits for the card."""

import json
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from hetpipe.emulation.pace import Pace
from hetpipe.metrics import Activity, StageMetrics


class Timeline:
    """A card computes on after the host has turned to waiting. Events on its stream tell later how long it took, and
    that time is taken off the waits. Traces show the host's view."""

    def __init__(self, metrics: StageMetrics, device: torch.device, slowdown: float, trace: Path | None) -> None:
        self._metrics, self._on_card, self._pace = metrics, device.type == "cuda", Pace(slowdown)
        self._trace = trace.open("w", buffering=1) if trace else None
        self._seconds: dict[Activity, float] = defaultdict(float)
        self._events: deque[tuple[Any, Any, float]] = deque()
        self._card_lead = 0.0
        """How much longer the card has computed than the host."""
        self.work: tuple[str, float] | None = None
        """What the stage is doing and when it began, unless it waits for others."""

    @contextmanager
    def computing(self, name: str, continued: bool = False, **details: Any) -> Iterator[None]:
        """`continued` says that more computing or `idle` follows, so an emulated device need not sleep yet."""
        began, start = self._pace.now(), self._event()
        self._pace.start()
        with self.working(name):
            yield
        (self._pace.defer if continued else self._pace.settle)()
        ended = self._pace.now()
        self._write("compute", name, began, ended, details)
        if self._on_card:
            self._events.append((start, self._event(), ended - began))
            self._book_finished()
        else:
            self._book("compute", ended - began)

    @contextmanager
    def working(self, name: str) -> Iterator[None]:
        """Tells the watchdog of this work."""
        self.work = name, self._pace.now()
        try:
            yield
        finally:
            self.work = None

    @contextmanager
    def loading(self) -> Iterator[None]:
        began = self._pace.now()
        with self.working("load"):
            yield
        self.waited("data", began, self._pace.now(), "load")

    def settle(self) -> None:
        """Within `computing`: let an emulated device finish its work so far, because others will see the result."""
        self._pace.settle()

    def idle(self) -> None:
        self._pace.start()
        self._pace.settle()

    def waited(self, activity: Activity, began: float, ended: float, name: str | None = None) -> None:
        hidden = min(ended - began, max(self._card_lead, 0.0))
        self._card_lead -= hidden
        self._book(activity, ended - began - hidden)
        self._write(activity, name or activity, began, ended, {})

    def take_seconds(self) -> dict[Activity, float]:
        """By activity, since the last call."""
        seconds, self._seconds = self._seconds, defaultdict(float)
        return dict(seconds)

    def _event(self) -> Any:
        return torch.cuda.current_stream().record_event(torch.cuda.Event(enable_timing=True)) if self._on_card else None

    def _book_finished(self) -> None:
        while self._events and self._events[0][1].query():
            start, end, host_seconds = self._events.popleft()
            card_seconds = start.elapsed_time(end) / 1000
            self._card_lead += card_seconds - host_seconds
            self._book("compute", card_seconds)

    def _book(self, activity: Activity, seconds: float) -> None:
        self._metrics.seconds[activity].inc(seconds)
        self._seconds[activity] += seconds

    def _write(self, activity: Activity, name: str, began: float, ended: float, details: dict[str, Any]) -> None:
        if self._trace is not None and ended > began:
            times = {"ts": round(began * 1e6), "dur": round(ended * 1e6) - round(began * 1e6)}
            print(json.dumps({"name": name, "cat": activity, "ph": "X", **times, "args": details}), file=self._trace)
