"""Accounts for a stage's time, for metrics and traces."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from hetpipe.emulation.pace import Pace
from hetpipe.metrics import Activity, StageMetrics


class Timeline:
    def __init__(self, metrics: StageMetrics, device: torch.device, slowdown: float, trace: Path | None) -> None:
        self._metrics, self._device, self._pace = metrics, device, Pace(slowdown)
        self._trace = trace.open("w", buffering=1) if trace else None

    @contextmanager
    def computing(self, name: str, continued: bool = False, **details: Any) -> Iterator[None]:
        """`continued` says that more computing or `idle` follows, so an emulated device need not sleep yet."""
        with self.spending("compute", name, **details):
            self._pace.start()
            yield
            if self._device.type == "cuda":
                torch.cuda.current_stream().synchronize()
            (self._pace.defer if continued else self._pace.settle)()

    def idle(self) -> None:
        self._pace.start()
        self._pace.settle()

    @contextmanager
    def spending(self, activity: Activity, name: str, **details: Any) -> Iterator[None]:
        began = self._pace.now()
        yield
        self.spent(activity, name, began, self._pace.now(), **details)

    def spent(self, activity: Activity, name: str, began: float, ended: float, **details: Any) -> None:
        self._metrics.seconds[activity].inc(ended - began)
        if self._trace is not None and ended > began:
            times = {"ts": round(began * 1e6), "dur": round(ended * 1e6) - round(began * 1e6)}
            print(json.dumps({"name": name, "cat": activity, "ph": "X", **times, "args": details}), file=self._trace)
