"""Collects the stages' reports on each wave, and works out what none of them knows alone."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hetpipe.transport.wire import Message
from hetpipe_core.formats.attempt import stage_ids
from hetpipe_core.formats.plan import Plan


class WaveReports:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._stages = {str(stage): stage for stage in stage_ids(plan)}
        self._open: dict[int, dict[str, Message]] = defaultdict(dict)
        self.clocks = [0] * len(plan.workers)
        self.complete = 0

    def add(self, report: Message) -> list[Message] | None:
        """Returns the wave's reports, in the order of the stages, once all are in."""
        worker, stage = self._stages[report.sender]
        if stage == 0:  # the last to finish a wave
            self.clocks[worker] = report["wave"] + 1
        reports = self._open[report["wave"]]
        reports[report.sender] = report
        if len(reports) < len(self._stages):
            return None
        del self._open[report["wave"]]
        self.complete += 1
        return [reports[name] for name in self._stages]

    def mean_loss(self, reports: Sequence[Message]) -> float | None:
        """Only last stages report a loss, and all stages of a worker report the same count."""
        count = sum(report["count"] for report in reports if self._stages[report.sender].stage == 0)
        return float(sum(report["loss"] for report in reports) / count) if count else None

    def verdicts(self, reports: Sequence[Message]) -> dict[str, Message]:
        buffers: dict[str, list[tuple[Tensor, float]]] = defaultdict(list)
        for report in reports:
            for name, value in zip(report["buffers"], report.tensors, strict=True):
                buffers[name].append((value, report["count"]))
        merged = {name: _merge_buffer(values) for name, values in buffers.items()}
        step = self._step(reports) if self._plan.sync.mode == "synchronous" else {}
        return {
            report.sender: Message("verdict", {**step, "buffers": names}, [merged[name] for name in names])
            for report in reports
            if report["wantsVerdict"]
            for names in [report["buffers"]]
        }

    def _step(self, reports: Sequence[Message]) -> dict[str, Any]:
        unused = Counter(name for report in reports for name in report["unused"])
        return {
            "norm": math.hypot(*(report["norm"] for report in reports if self._stages[report.sender].worker == 0)),
            "unused": [name for name, workers in unused.items() if workers == len(self._plan.workers)],
            "overflowed": any(report["overflowed"] for report in reports),
        }


def _merge_buffer(values: list[tuple[Tensor, float]]) -> Tensor:
    """Statistics are averaged by count. Counters and flags take the largest value."""
    first, total = values[0][0], sum(count for _, count in values)
    if not first.is_floating_point():
        return torch.stack([value for value, _ in values]).amax(0)
    if not total:
        return first
    shares = [value.double() * (count / total) for value, count in values if count]
    return torch.stack(shares).sum(0).to(first.dtype)
