"""Collects the stages' reports on each wave, and works out what none of them knows alone."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from hetpipe.metrics import Activity
from hetpipe.protocol import JointStep, Trouble, Verdict, WaveReport
from hetpipe_core.formats.attempt import StageId, stage_ids
from hetpipe_core.formats.plan import Plan


@dataclass(frozen=True)
class Wave:
    """All reports on one wave."""

    workers: list[list[WaveReport]]
    """By worker and stage."""

    @property
    def reports(self) -> list[WaveReport]:
        return [report for stages in self.workers for report in stages]

    @property
    def troubles(self) -> list[Trouble]:
        return [trouble for stages in self.workers for trouble in stages[0].troubles]

    @property
    def loss(self) -> float | None:
        count = sum(stages[-1].count for stages in self.workers)
        return sum(stages[-1].loss for stages in self.workers) / count if count else None

    @property
    def gradient_norm(self) -> float | None:
        """Before clipping. Under WSP it is the mean of the workers' own."""
        norms = [math.sqrt(sum(report.square_norm for report in stages)) for stages in self.workers if stages[-1].count]
        return fmean(norms) if norms else None

    @property
    def learning_rate(self) -> float | None:
        return next((report.learning_rate for report in self.reports if report.learning_rate is not None), None)

    @property
    def seconds(self) -> dict[Activity, float]:
        total: dict[Activity, float] = defaultdict(float)
        for report in self.reports:
            for activity, seconds in report.seconds.items():
                total[activity] += seconds
        return dict(total)

    @property
    def busy_seconds(self) -> dict[StageId, float]:
        """The time in which each stage computed or loaded data."""
        return {
            stage: report.seconds.get("compute", 0.0) + report.seconds.get("data", 0.0)
            for report in self.reports
            if (stage := StageId.parse(report.sender))
        }

    @property
    def samples(self) -> dict[int, int]:
        """By each worker's number."""
        return {stage.worker: each[0].samples for each in self.workers if (stage := StageId.parse(each[0].sender))}

    def joint_step(self) -> JointStep | None:
        """For synchronous mode. None if the step must be skipped."""
        if self.gradient_norm is None or any(report.spoiled for report in self.reports):
            return None
        counts = Counter(name for report in self.reports for name in report.unused)
        unused = [name for name, workers in counts.items() if workers == len(self.workers)]
        return JointStep(norm=math.sqrt(sum(each.square_norm for each in self.workers[0])), unused=unused)

    def verdicts(self, offset: int, step: JointStep | None) -> dict[str, Verdict]:
        """By the name of each stage that waits for one. The wave began at `offset`."""
        end = offset + sum(stages[0].samples for stages in self.workers)
        buffers: dict[str, list[tuple[Tensor, float]]] = defaultdict(list)
        for report in self.reports:
            for name, value in report.buffers.items():
                buffers[name].append((value, report.count))
        merged = {name: merge_buffer(values) for name, values in buffers.items()}
        return {
            report.sender: Verdict(buffers={name: merged[name] for name in report.buffers}, next_offset=end, step=step)
            for report in self.reports
            if report.wants_verdict
        }


class WaveReports:
    def __init__(self, plan: Plan) -> None:
        self._stages = {str(stage): stage for stage in stage_ids(plan)}
        self._open: dict[int, dict[str, WaveReport]] = defaultdict(dict)
        self.clocks = dict.fromkeys(plan.workers_by_number, 0)
        self.complete = 0

    def add(self, report: WaveReport) -> Wave | None:
        """Returns the wave once all its reports are in."""
        worker, stage = self._stages[report.sender]
        if stage == 0:  # the last to finish a wave
            self.clocks[worker] = report.wave + 1
        reports = self._open[report.wave]
        reports[report.sender] = report
        if len(reports) < len(self._stages):
            return None
        del self._open[report.wave]
        self.complete += 1
        workers: dict[int, list[WaveReport]] = {number: [] for number in self.clocks}
        for name, place in self._stages.items():
            workers[place.worker].append(reports[name])
        return Wave(list(workers.values()))


def merge_buffer(values: list[tuple[Tensor, float]]) -> Tensor:
    """Statistics are averaged by count. Counters and flags take the largest value.

    A NaN is left out: it comes from a minibatch in flight that will be skipped.
    """
    first = values[0][0]
    stacked = torch.stack([value for value, _ in values])
    if not first.is_floating_point():
        return stacked.amax(0)
    counts = torch.tensor([count for _, count in values], dtype=torch.float64).view(-1, *[1] * first.dim())
    counts = counts * stacked.isfinite()
    total = counts.sum(0)
    mean = (stacked.double().nan_to_num(0, 0, 0) * (counts / total)).sum(0)
    return mean.to(first.dtype).where(total > 0, first)
