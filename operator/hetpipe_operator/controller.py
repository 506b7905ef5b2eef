"""Turns what the watches see into reconciles."""

import logging
import time
from collections import Counter
from typing import NoReturn

from pydantic import ValidationError

from hetpipe_core.api.job import PLURAL
from hetpipe_core.api.status import JobStatus
from hetpipe_core.gpus import Node
from hetpipe_core.kube_api import TRANSIENT, ApiError, path
from hetpipe_operator.context import RESYNC_SECONDS, Notes, ReconcileContext, World
from hetpipe_operator.kube.informer import Informer
from hetpipe_operator.kube.lease import NotLeader
from hetpipe_operator.kube.workqueue import Key, Priority, WorkQueue
from hetpipe_operator.metrics import Metrics
from hetpipe_operator.reconcile import reconcile, reservation
from hetpipe_operator.scheduling.usage import PodUsage

log = logging.getLogger(__name__)
_UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
_WAKE_SECONDS = 0.2
_LONGEST_RETRY_SECONDS = 120


class Controller:
    def __init__(self, world: World, metrics: Metrics) -> None:
        self._world, self._metrics = world, metrics
        self.queue = WorkQueue()
        self.nodes = Informer(world.api, path("nodes"), Node.of, self._node_changed)
        self.pods = Informer(world.api, path("pods"), PodUsage.of, self._pod_changed, fieldSelector=_UNFINISHED)
        self._notes: dict[Key, Notes] = {}
        self._written: dict[Key, str] = {}
        self._pending: set[Key] = set()
        self._errors: Counter[Key] = Counter()
        self._nodes_changed = False

    def load_jobs(self) -> None:
        """Learn what every job holds before any is planned."""
        for namespace in self._world.settings.job_namespaces or [None]:
            for raw in self._world.api.items(path(PLURAL, namespace)):
                key = (raw["metadata"]["namespace"], raw["metadata"]["name"])
                try:
                    status = JobStatus.model_validate(raw.get("status") or {})
                except ValidationError:
                    continue  # its reconcile reports this
                self._world.cluster.reserve(key, reservation(raw, status))
                if status.phase in ("Pending", "Profiling", "Restarting"):
                    self._world.line.expect([key])
                self._written[key] = raw["metadata"]["resourceVersion"]
                self.queue.add(key, self._lane(key, Priority.SWEEP))

    def job_changed(self, key: Key, version: str | None) -> None:
        """`version` is None for a deleted job. The echo of a status write needs no reconcile."""
        if version is None or self._written.get(key) != version:
            self.queue.add(key, self._lane(key, Priority.NEW))

    def work(self) -> NoReturn:
        while True:
            key = self.queue.take()
            with self._metrics.reconcile_seconds.time():
                again_in = self._visit_guarded(key)
            self._world.line.visited(key)
            self.queue.done(
                key, again_in, self._lane(key, Priority.NEW if again_in < RESYNC_SECONDS else Priority.SWEEP)
            )

    def wake_waiting_jobs(self) -> NoReturn:
        while True:
            time.sleep(_WAKE_SECONDS)
            for key in self._world.line.to_wake():
                self.queue.add(key, Priority.UNDER_WAY)
            if self._nodes_changed:
                self._nodes_changed = False
                for key in list(self._pending):
                    self.queue.add(key, Priority.SWEEP)

    def _lane(self, key: Key, otherwise: Priority) -> Priority:
        return Priority.UNDER_WAY if key in self._world.cluster.reserved() else otherwise

    def _visit_guarded(self, key: Key) -> float:
        try:
            again_in = self._visit(key)
        except NotLeader:
            return 1
        except Exception as error:
            self._errors[key] += 1
            if isinstance(error, ApiError) and error.status in (404, 409) and PLURAL in str(error):
                # Someone edited or deleted the job meanwhile.
                return min(0.05 * self._errors[key], 1)
            self._metrics.reconcile_errors.inc()
            log.error("%s/%s: reconcile failed: %s", *key, error, exc_info=not isinstance(error, TRANSIENT))
            if self._errors[key] >= 3:
                self._world.line.leave(key)
            return min(0.25 * 2.0 ** min(self._errors[key], 10), _LONGEST_RETRY_SECONDS)
        self._errors.pop(key, None)
        return again_in

    def _visit(self, key: Key) -> float:
        raw = self._world.api.get(path(PLURAL, *key))
        if raw is None or "deletionTimestamp" in raw["metadata"]:
            self._forget(key)
            return float("inf")
        uid = raw["metadata"]["uid"]
        if key in self._notes and self._notes[key].uid != uid:
            self._forget(key)
        job = ReconcileContext(self._world, raw, self._notes.setdefault(key, Notes(uid)))
        reconcile(job)
        self._written[key] = job.raw["metadata"]["resourceVersion"]
        self._metrics.jobs.record(key, job.status)
        (self._pending.add if job.status.phase == "Pending" else self._pending.discard)(key)
        if job.finished:
            self._notes[key] = Notes(uid)
        return job.again_in

    def _forget(self, key: Key) -> None:
        self._world.line.leave(key)
        self._world.cluster.reserve(key, None)
        self._metrics.jobs.forget(key)
        self._notes.pop(key, None)
        self._written.pop(key, None)
        self._pending.discard(key)

    def _node_changed(self, name: str, node: Node | None) -> None:
        if self._world.cluster.put_node(name, node):
            self._nodes_changed = True
            for key, reserved in self._world.cluster.reserved().items():
                if any(holding.node == name for holding in reserved.holdings):
                    self.queue.add(key, Priority.UNDER_WAY)

    def _pod_changed(self, name: str, tenant: PodUsage | None) -> None:
        old = self._world.cluster.put_tenant(name, tenant)
        if (pod := tenant or old) and pod.job and (pod.namespace, pod.job) in self._notes:
            self.queue.add((pod.namespace, pod.job), Priority.UNDER_WAY)
