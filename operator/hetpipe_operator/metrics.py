"""The operator's own metrics. Only the leader reports jobs, and a job's series end when it is deleted."""

import threading
from collections import Counter as Tally
from collections.abc import Iterator
from typing import NamedTuple, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hetpipe_core.api.status import JobStatus, Phase


class _Figures(NamedTuple):
    phase: Phase
    restarts: int


class JobCollector(Collector):
    """Reports what the jobs' statuses say, so the figures outlive an operator."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs: dict[tuple[str, str], _Figures] = {}

    def record(self, key: tuple[str, str], status: JobStatus) -> None:
        with self._lock:
            self._jobs[key] = _Figures(status.phase, status.restarts)

    def forget(self, key: tuple[str, str]) -> None:
        with self._lock:
            self._jobs.pop(key, None)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            jobs = dict(self._jobs)
        totals = GaugeMetricFamily("hetpipe_jobs", "Jobs in each phase.", labels=["phase"])
        tally = Tally(figures.phase for figures in jobs.values())
        for phase in get_args(Phase):
            totals.add_metric([phase], tally[phase])
        labels = ["namespace", "hetpipe_job"]
        phases = GaugeMetricFamily("hetpipe_job_phase", "1 for the phase that a job is in.", labels=[*labels, "phase"])
        restarts = CounterMetricFamily("hetpipe_job_restarts", "A job's interrupted attempts.", labels=labels)
        for key, figures in jobs.items():
            phases.add_metric([*key, figures.phase], 1)
            restarts.add_metric(key, figures.restarts)
        yield from (totals, phases, restarts)


class Metrics:
    """Scrape with `honorLabels`, or Prometheus replaces a job's `namespace` with the operator's."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.jobs = JobCollector()
        self.registry.register(self.jobs)
        self.leader = Gauge("hetpipe_operator_leader", "1 on the replica that acts.", registry=self.registry)
        self.unreadable_namespaces = Gauge(
            "hetpipe_operator_unreadable_namespaces",
            "Job namespaces whose jobs the operator may not read, as after one was deleted.",
            registry=self.registry,
        )
        self.reconcile_seconds = Histogram(
            "hetpipe_reconcile_seconds",
            "The time that one reconcile takes, planning included.",
            buckets=(0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30),
            registry=self.registry,
        )
        self.reconcile_errors = Counter(
            "hetpipe_reconcile_errors", "Reconciles that failed and will be tried again.", registry=self.registry
        )
