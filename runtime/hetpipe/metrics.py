"""The Prometheus metrics of a training process. Every series has the labels namespace, hetpipe_job and process."""

import resource
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, disable_created_metrics

from hetpipe_core.formats.attempt import Attempt, Progress, StageId, stage_ids, stage_plan
from hetpipe_core.formats.plan import Plan

Activity = Literal["compute", "data", "transfer", "pipeline", "clock", "paused"]
"""A stage computes, loads data, or waits: for a tensor on its way, for a neighbour, for other workers' waves, or
while the job evaluates and checkpoints."""

Traffic = Literal["activations", "gradients", "tied", "push", "pull", "checkpoint", "control"]

MAX_TASK_METRICS = 32


def resident_bytes() -> int:
    statm = Path("/proc/self/statm")
    if statm.exists():
        return int(statm.read_text().split()[1]) * resource.getpagesize()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS


class ProcessMetrics:
    def __init__(self, attempt: Attempt, process: str) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        self.labels = {"namespace": attempt.namespace, "hetpipe_job": attempt.job, "process": process}
        self._gauges: dict[str, Gauge] = {}
        self._shown: dict[str, set[tuple[str, ...]]] = {}
        self._sent = self.counter("hetpipe_sent_bytes_total", "Bytes that this process sent.", "kind")

    def counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(name, meaning, [*self.labels, *labels], registry=self.registry)

    def gauge(self, name: str, meaning: str, /, **labels: str) -> Gauge:
        """A series appears when it is first asked for, so a value that is not known yet never reads as 0."""
        if name not in self._gauges:
            self._gauges[name] = Gauge(name, meaning, [*self.labels, *labels], registry=self.registry)
        return self._gauges[name].labels(**self.labels, **labels)

    def replace(self, name: str, meaning: str, series: list[tuple[dict[str, str], float]]) -> None:
        """Sets these series of a gauge, each given by its labels, and ends all its others."""
        for labels, value in series:
            self.gauge(name, meaning, **labels).set(value)
        current = {(*self.labels.values(), *labels.values()) for labels, _ in series}
        for ended in self._shown.get(name, set()) - current:
            self._gauges[name].remove(*ended)
        self._shown[name] = current

    def sent(self, kind: Traffic, size: int) -> None:
        self._sent.labels(*self.labels.values(), kind).inc(size)

    def watch_memory(self, used: Callable[[], int], planned_mib: int, **labels: str) -> None:
        meaning = "A GPU stage's peak device memory; otherwise the process's resident memory."
        self.gauge("hetpipe_memory_used_bytes", meaning, **labels).set_function(used)
        self.gauge("hetpipe_memory_planned_bytes", "The peak that the plan predicts.", **labels).set(planned_mib << 20)


def _card_labels(plan: Plan, name: StageId) -> dict[str, str]:
    stage = stage_plan(plan, name)
    return {"worker": str(name.worker), "stage": str(name.stage), "node": stage.node, "product": stage.product or ""}


class StageMetrics:
    def __init__(self, metrics: ProcessMetrics, attempt: Attempt, me: StageId, memory: Callable[[], int]) -> None:
        stage, place = stage_plan(attempt.plan, me), _card_labels(attempt.plan, me)
        seconds = metrics.counter("hetpipe_stage_seconds_total", "A stage's time, by activity.", *place, "activity")
        self.seconds = {name: seconds.labels(**metrics.labels, **place, activity=name) for name in get_args(Activity)}
        metrics.watch_memory(memory, stage.memory_mib, **place)


class JobMetrics:
    """Served by server 0."""

    def __init__(self, metrics: ProcessMetrics, attempt: Attempt) -> None:
        self._gauge, self._replace = metrics.gauge, metrics.replace
        samples = metrics.counter("hetpipe_samples_total", "Samples that this attempt has trained on.")
        self.samples = samples.labels(**metrics.labels)
        self._slowdowns: Mapping[str, float] = {}
        self.show_generation(0, attempt.plan)

    def show_generation(self, generation: int, plan: Plan) -> None:
        """`plan` has the workers that train in this generation."""
        self._cards = {str(stage): _card_labels(plan, stage) for stage in stage_ids(plan)}
        self._gauge("hetpipe_generation", "Rises with each change of members or batch sizes.").set(generation)
        self._gauge("hetpipe_workers", "The workers that train.").set(len(plan.workers))
        predicted = plan.samples_per_second
        self._gauge("hetpipe_predicted_samples_per_second", "The speed that the plan predicts.").set(predicted)
        self.show_slowdowns(self._slowdowns)

    def show_slowdowns(self, slowdowns: Mapping[str, float]) -> None:
        """By stage name, as in `Membership.slowdowns`. A stage that is not listed shows 1."""
        self._slowdowns = slowdowns
        series = [(card, slowdowns.get(name, 1.0)) for name, card in self._cards.items()]
        self._replace("hetpipe_stage_slowdown", "How many times slower than planned a stage runs.", series)

    def show_progress(self, progress: Progress) -> None:
        done = progress.samples / progress.total_samples if progress.total_samples else None
        for name, meaning, value in (
            ("hetpipe_progress_ratio", "The share of the job's samples that is done.", done),
            ("hetpipe_samples_per_second", "The speed over the last waves.", progress.samples_per_second),
            ("hetpipe_loss", "The mean training loss of the last wave.", progress.loss),
            ("hetpipe_eval_loss", "The loss of the merged weights on eval_data.", progress.eval_loss),
        ):
            if value is not None:
                self._gauge(name, meaning).set(value)
        for name, value in list(progress.metrics.items())[:MAX_TASK_METRICS]:
            self._gauge("hetpipe_eval_metric", "The task's metrics on eval_data.", metric=name).set(value)

    def show_clocks(self, clocks: Mapping[int, int]) -> None:
        """By the numbers of the workers that train."""
        series = [({"worker": str(worker)}, float(clock)) for worker, clock in clocks.items()]
        self._replace("hetpipe_worker_clock", "Waves that a worker has pushed.", series)
        distance = max(clocks.values()) - min(clocks.values())
        self._gauge("hetpipe_clock_distance", "The largest clock minus the smallest.").set(distance)

    def show_checkpoint(self) -> None:
        meaning = "When the last checkpoint was written or, before the first, when training began."
        self._gauge("hetpipe_checkpoint_timestamp_seconds", meaning).set_to_current_time()
