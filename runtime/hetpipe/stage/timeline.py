"""Accounts for a stage's time, for metrics and traces."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from hetpipe.metrics import Activity, StageMetrics
from hetpipe.stage.pace import Pace


class Timeline:
    def __init__(self, metrics: StageMetrics, device: torch.device, slowdown: float, trace: Path | None) -> None:
        self._metrics, self._device, self._pace = metrics, device, Pace(slowdown)
        self._trace = trace.open("w", buffering=1) if trace else None

    @contextmanager
    def computing(self, name: str, **details: Any) -> Iterator[None]:
        with self.spending("compute", name, **details), self._pace:
            yield
            if self._device.type == "cuda":
                torch.cuda.current_stream().synchronize()

    @contextmanager
    def spending(self, activity: Activity, name: str, **details: Any) -> Iterator[None]:
        began = time.monotonic()
        yield
        self.spent(activity, name, began, time.monotonic(), **details)

    def spent(self, activity: Activity, name: str, began: float, ended: float, **details: Any) -> None:
        self._metrics.seconds[activity].inc(ended - began)
        if self._trace is not None and ended > began:
            times = {"ts": round(began * 1e6), "dur": round(ended * 1e6) - round(began * 1e6)}
            print(json.dumps({"name": name, "cat": activity, "ph": "X", **times, "args": details}), file=self._trace)
