"""Turns what the watches see into reconciles."""

import logging
import math
import time
from collections import Counter
from typing import Any, NoReturn

from pydantic import ValidationError

from hetpipe_core.api.job import PLURAL
from hetpipe_core.api.status import JobStatus
from hetpipe_core.gpus import Node, Slice
from hetpipe_core.kube_api import TRANSIENT, ApiError, Object, path
from hetpipe_operator import labels
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import RESYNC_SECONDS, JobView
from hetpipe_operator.job_watch import ALL_NAMESPACES
from hetpipe_operator.kube.informer import Informer
from hetpipe_operator.kube.lease import NotLeader
from hetpipe_operator.kube.workqueue import Key, Priority, WorkQueue
from hetpipe_operator.metrics import Metrics
from hetpipe_operator.reconcile import reconcile
from hetpipe_operator.scheduling.holders import ClaimUsage, PodUsage, Reservation
from hetpipe_operator.scheduling.tickets import Rank
from hetpipe_operator.scheduling.world import World

log = logging.getLogger(__name__)
_UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
_WAKE_SECONDS = 0.2
_LONGEST_RETRY_SECONDS = 120


class Controller:
    """Owns the work queue, and what is remembered about each job."""

    def __init__(self, world: World, metrics: Metrics) -> None:
        self._world, self._metrics = world, metrics
        self._work = WorkQueue()
        self._namespaces: frozenset[str] = frozenset()
        self._notes: dict[Key, Notes] = {}
        self._versions: dict[Key, str] = {}
        self._listed: dict[Key, Object] = {}
        self._pending: set[Key] = set()
        self._workload_jobs: dict[str, Key] = {}
        self._errors: Counter[Key] = Counter()
        self._nodes_changed = False

        api, seldom = world.api, 2 * world.settings.patience_seconds
        ours = labels.selector(labels.MANAGED_BY)
        self.informers: list[Informer[Any]] = [
            Informer(api, path("nodes"), Node.of, self._node_changed),
            Informer(api, path("pods"), PodUsage.of, self._pod_changed, fieldSelector=_UNFINISHED),
            Informer(api, path("resourceslices"), Slice.of, self._slice_changed, seldom),
            Informer(api, path("resourceclaims"), ClaimUsage.of, world.cluster.put_claim, seldom),
            Informer(api, path("workloads"), _job_of, self._workload_changed, seldom, labelSelector=ours),
        ]

    def load_jobs(self, namespaces: frozenset[str]) -> None:
        """Learns what every job of these namespaces holds, before any of them is planned."""
        listed = [raw for namespace in namespaces for raw in self._world.api.items(path(PLURAL, namespace))]
        found = {(raw["metadata"]["namespace"], raw["metadata"]["name"]): raw for raw in listed}
        ranks: dict[Key, Rank] = {}
        for key, raw in found.items():
            if key not in self._versions and (rank := self._take_over(key, raw)):
                ranks[key] = rank
        self._world.queue.expect(ranks)
        self._namespaces = namespaces
        # The head of the queue is read first, so that it can start before the rest is read.
        changed = [key for key in {*found, *self._versions} if key in self._listed or key not in found]
        for key in sorted(changed, key=lambda key: ranks.get(key, Rank(True, math.inf, 0, "", key))):
            self._work.add(key, self._lane(key, Priority.SWEEP))

    def job_changed(self, key: Key, version: str | None) -> None:
        """`version` is None for a deleted job. The echo of a status write needs no reconcile."""
        if version is None or self._versions.get(key) != version:
            self._listed.pop(key, None)
            self._work.add(key, self._lane(key, Priority.NEW))

    def work(self) -> NoReturn:
        while True:
            key = self._work.take()
            with self._metrics.reconcile_seconds.time():
                again_in = self._reconcile_guarded(key)
            self._world.queue.reconciled(key)
            lane = self._lane(key, Priority.NEW if again_in < RESYNC_SECONDS else Priority.SWEEP)
            self._work.done(key, again_in, lane)

    def wake_waiting_jobs(self) -> NoReturn:
        while True:
            time.sleep(_WAKE_SECONDS)
            for key in self._world.queue.to_wake():
                self._work.add(key, Priority.UNDER_WAY)
            if self._nodes_changed:
                self._nodes_changed = False
                for key in list(self._pending):
                    self._work.add(key, self._lane(key, Priority.SWEEP))

    def _take_over(self, key: Key, raw: Object) -> Rank | None:
        """Restores the job's reservation. Returns its rank if it may be in the queue, or may give cards back."""
        self._versions[key], self._listed[key] = raw["metadata"]["resourceVersion"], raw
        try:
            status = JobStatus.model_validate(raw.get("status") or {})
        except ValidationError:
            return None  # its reconcile reports this
        self._world.cluster.reserve(key, Reservation.of(raw, status.attempt))
        elastic = status.attempt and status.attempt.roster and status.attempt.state != "Over"
        if status.phase not in ("Pending", "Profiling", "Restarting") and not elastic:
            return None
        priority = status.queue.priority if status.queue else math.inf
        return Rank(False, -priority, 0, raw["metadata"]["creationTimestamp"], key)

    def _lane(self, key: Key, otherwise: Priority) -> Priority:
        return Priority.UNDER_WAY if self._world.cluster.is_reserved(key) else otherwise

    def _reconcile_guarded(self, key: Key) -> float:
        """Returns the seconds until the job's next reconcile."""
        try:
            again_in = self._reconcile(key)
        except NotLeader:
            return 1
        except Exception as error:
            self._errors[key] += 1
            if isinstance(error, ApiError) and _is_race(error):
                return min(0.05 * self._errors[key], 1)
            self._metrics.reconcile_errors.inc()
            log.error("%s/%s: reconcile failed: %s", *key, error, exc_info=not isinstance(error, TRANSIENT))
            if self._errors[key] >= 3:
                self._world.queue.leave(key)
            pause = min(0.25 * 2.0 ** min(self._errors[key], 10), _LONGEST_RETRY_SECONDS)
            return max(pause, error.retry_after if isinstance(error, ApiError) else 0)
        self._errors.pop(key, None)
        return again_in

    def _reconcile(self, key: Key) -> float:
        raw = None
        if self._namespaces & {key[0], ALL_NAMESPACES}:
            raw = self._listed.pop(key, None) or self._world.api.get(path(PLURAL, *key))
        if raw is None or "deletionTimestamp" in raw["metadata"]:
            self._forget(key)
            return math.inf
        uid = raw["metadata"]["uid"]
        if key in self._notes and self._notes[key].uid != uid:
            self._forget(key)
        job, stored = reconcile(JobView.of(raw), self._world, self._notes.setdefault(key, Notes(uid)))
        self._versions[key] = stored["metadata"]["resourceVersion"]
        self._metrics.jobs.record(key, job.status)
        wants_cards = job.status.phase == "Pending" or (job.status.phase == "Running" and job.queued)
        (self._pending.add if wants_cards else self._pending.discard)(key)
        if job.finished:
            self._notes[key] = Notes(uid)
        return job.again_in

    def _forget(self, key: Key) -> None:
        self._world.queue.leave(key)
        self._world.queue.lend(key, None)
        self._world.cluster.reserve(key, None)
        self._metrics.jobs.forget(key)
        for remembered in (self._notes, self._versions, self._listed):
            remembered.pop(key, None)
        self._pending.discard(key)

    def _node_changed(self, name: str, node: Node | None) -> None:
        if self._world.cluster.put_node(name, node):
            self._wake_for_node(name)

    def _slice_changed(self, name: str, new: Slice | None) -> None:
        for node in self._world.cluster.put_slice(name, new):
            self._wake_for_node(node)

    def _wake_for_node(self, name: str) -> None:
        self._nodes_changed = True
        for key, reserved in self._world.cluster.reserved().items():
            if any(holding.node == name for holding in reserved.holdings):
                self._work.add(key, Priority.UNDER_WAY)

    def _pod_changed(self, name: str, new: PodUsage | None) -> None:
        old = self._world.cluster.put_pod(name, new)
        if (pod := new or old) and pod.job and (pod.namespace, pod.job) in self._notes:
            self._work.add((pod.namespace, pod.job), Priority.UNDER_WAY)

    def _workload_changed(self, name: str, job: Key | None) -> None:
        known = self._workload_jobs.pop(name, None)
        if job:
            self._workload_jobs[name] = job
        if (key := job or known) and key in self._notes:
            self._work.add(key, Priority.UNDER_WAY)


def _job_of(raw: Object) -> Key:
    metadata = raw["metadata"]
    return metadata["namespace"], (metadata.get("annotations") or {}).get(labels.JOB_NAME_ANNOTATION, "")


def _is_race(error: ApiError) -> bool:
    """Someone edited or deleted the job or its Workload meanwhile."""
    return error.status in (404, 409) and any(plural in str(error) for plural in (PLURAL, "workloads"))
