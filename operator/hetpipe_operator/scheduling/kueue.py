"""Admits a job through its own Kueue Workload. The operator writes the Workload, and Kueue decides about it."""

from collections import Counter
from functools import cached_property

from hetpipe_core.formats.plan import Plan
from hetpipe_core.gpus import Node
from hetpipe_core.gpus.objects import effective_requests
from hetpipe_core.kube_api import Api, ApiError, Object, path
from hetpipe_operator import labels
from hetpipe_operator.builders import training
from hetpipe_operator.builders.pods import pod_template
from hetpipe_operator.builders.workload import SERVERS, Size, workload, workload_name
from hetpipe_operator.job.decision import NOTHING, Cause, Decision, Wait, update
from hetpipe_operator.job.view import JobView, spec_digest
from hetpipe_operator.scheduling import preflight, workload_size
from hetpipe_operator.scheduling.candidates import Bounds, Candidates
from hetpipe_operator.scheduling.gate import FIRST_PRIORITY, Grant
from hetpipe_operator.scheduling.workload_state import WorkloadState
from hetpipe_operator.scheduling.world import World


class KueueGate:
    """The `Gate` of a job that has a queue's label, or still has a Workload."""

    def __init__(self, job: JobView, world: World) -> None:
        self._api: Api = world.api
        self._cluster, self._settings = world.cluster, world.settings
        self._name = workload_name(job.owner)
        self._at = job.at("workloads", self._name)
        self._queue = job.label(labels.KUEUE_QUEUE)
        raw = None if job.finished and not job.status.workload else self._api.get(self._at)
        self._workload = WorkloadState(raw) if raw else None

    def tolerations(self) -> list[Object]:
        if self._queue is None:
            return []
        return [toleration for flavor in self._flavors.values() for toleration in flavor.get("tolerations") or ()]

    def grant(self, job: JobView, candidates: Candidates) -> Grant:
        current = self._workload
        if current is None or self._is_outdated(job, current):
            if self._queue is None:
                raise Wait("Queued", "The job leaves Kueue's queue", 0)
            raise self._ask(job, candidates, self._first_size(job, candidates))
        if current.admitted:
            grant = self._read_grant(current, candidates)
            room = sum(grant.trim(candidates.capacity).values())
            if not candidates.counts_cards or room >= candidates.spec.devices.min:
                return grant
        elif _still_there(current.size, candidates) or current.reserved:
            raise self._waiting(current.why_pending)
        # The cards that it asked for are gone, or Kueue's flavors do not have them.
        size = self._first_size(job, candidates)
        if _kinds(size) != _kinds(current.size):
            raise self._ask(job, candidates, size)
        raise self._waiting("too few of the cards that the job asked for are on the nodes of its flavors")

    def running_grant(self, job: JobView, candidates: Candidates) -> Grant | None:
        current = self._workload
        if current is None or not current.admitted or current.uid != job.attempt.workload_uid:
            return None
        return self._read_grant(current, candidates)

    def require_room(self, job: JobView, candidates: Candidates, plan: Plan) -> None:
        assert self._workload is not None
        if not self.covers(job, candidates, plan):
            raise self._ask(job, candidates, workload_size.size_for(plan, candidates, self._workload.size))

    def covers(self, job: JobView, candidates: Candidates, plan: Plan) -> bool:
        assert self._workload is not None
        size = workload_size.size_for(plan, candidates, self._workload.size)
        counts, limits = self._workload.counts, preflight.read_limits(job, self._api)
        needed: Counter[str] = Counter()
        for process in training.processes(plan):
            needed.update(effective_requests(pod_template(job.owner, 0, candidates.spec, process, limits)["spec"]))
        has_cards = all(stages.count <= counts.get(stages.name, 0) for stages in size.stages)
        return has_cards and len(plan.servers) <= counts[SERVERS] and needed <= self._workload.quota

    def check_admission(self, job: JobView) -> Decision:
        uid, current = job.attempt.workload_uid, self._workload
        if uid is None or (current and current.uid == uid and current.admitted):
            return NOTHING
        reason, why = "Evicted", "its Workload was deleted, or lost its admission"
        if current and (eviction := current.eviction):
            reason, why = "Preempted" if eviction["reason"] == "Preempted" else "Evicted", eviction["message"]
        return Decision(cause=Cause(reason, f"Kueue stopped the job: {why}", "cluster", graceful=True))

    def report(self, job: JobView) -> Decision:
        """The quota goes back only once the pods are gone."""
        current, idle = self._workload, job.state == "Over"
        if current is None:
            return update(workload=None) if job.status.workload else NOTHING
        if idle and job.finished:
            status = current.finished_status(job.status.phase, job.status.message, job.now)
        elif idle and (job.spec.suspend or job.reason("Waiting") == "CannotFit" or self._is_outdated(job, current)):
            self._api.delete(self._at)
            return update(workload=None)
        elif idle and current.eviction and current.reserved:
            status = current.requeued_status(job.now)
        elif job.finished:
            status = current.status
        else:
            status = current.readiness_status(job.status.phase == "Running", job.now)
        if status != current.status:
            self._api.replace(f"{self._at}/status", current.raw | {"status": status})
        return update(workload=self._name)

    @cached_property
    def _flavors(self) -> dict[str, Object]:
        try:
            return {raw["metadata"]["name"]: raw.get("spec") or {} for raw in self._api.items(path("resourceflavors"))}
        except ApiError as error:
            if error.status not in (403, 404):
                raise
            advice = f"Install Kueue 0.15 or later, or remove the job's label {labels.KUEUE_QUEUE}"
            message = f"The job names a queue, but Kueue's API v1beta2 cannot be read ({error.status}). {advice}"
            raise Wait("KueueMissing", message, self._settings.patience_seconds) from None

    def _first_size(self, job: JobView, candidates: Candidates) -> Size:
        local = self._api.get(job.at("localqueues", self._queue))
        queue = local and self._api.get(path("clusterqueues", None, local["spec"]["clusterQueue"]))
        quotas = workload_size.read_quotas(queue or {}, self._flavors)
        return workload_size.first_size(candidates, self._cluster.free_devices(), quotas)

    def _is_outdated(self, job: JobView, current: WorkloadState) -> bool:
        return current.queue != self._queue or current.spec_digest != spec_digest(job.spec) or current.finished

    def _waiting(self, why: str) -> Wait:
        return Wait("Queued", f"Waiting in Kueue's queue {self._queue}: {why}", self._settings.patience_seconds)

    def _ask(self, job: JobView, candidates: Candidates, size: Size) -> Wait:
        """Makes a Workload of this size, in place of any other. Kueue lets nobody change an admitted one."""
        if sum(stages.count for stages in size.stages) < candidates.spec.devices.min:
            return Wait("CannotFit", "Kueue can admit the job only to cards of a device plugin, and there are too few")
        settings = {"queueName": self._queue} | self._priority(job, candidates)
        limits = preflight.read_limits(job, self._api)
        body = workload(job.owner, candidates.checked.spec, size, limits, spec_digest(job.spec), settings)
        if self._workload is not None:
            self._api.delete(self._at)
            self._workload = None
        try:
            self._workload = WorkloadState(self._api.create(job.at("workloads"), body))
        except ApiError as error:
            if not error.refusal:
                raise
            return Wait("AdmissionRefused", f"Kueue refuses the job's Workload: {error}", self._settings.retry_seconds)
        return self._waiting(self._workload.why_pending)

    def _priority(self, job: JobView, candidates: Candidates) -> Object:
        if name := job.label(labels.KUEUE_PRIORITY):
            found = self._api.get(path("workloadpriorityclasses", None, name))
            if found is None:
                message = f"The WorkloadPriorityClass {name} does not exist; create it, or mend the job's label"
                raise Wait("AdmissionRefused", message, self._settings.retry_seconds)
            reference = {"group": "kueue.x-k8s.io", "kind": "WorkloadPriorityClass", "name": name}
            return {"priority": found["value"], "priorityClassRef": reference}
        fields: Object = {"priority": candidates.checked.priority}
        if name := candidates.checked.priority_class:
            fields["priorityClassRef"] = {"group": "scheduling.k8s.io", "kind": "PriorityClass", "name": name}
        return fields

    def _read_grant(self, current: WorkloadState, candidates: Candidates) -> Grant:
        flavors = {name: [self._flavors.get(one, {}) for one in given] for name, given in current.flavors.items()}
        nodes = {name: _matching(candidates.nodes, given) for name, given in flavors.items()}
        kinds = workload_size.kinds(candidates)
        counts = {name: count for name, count in current.counts.items() if name != SERVERS}
        shares = tuple(
            (frozenset(pool for pool, kind in kinds.items() if kind.name == name and pool[0] in nodes[name]), count)
            for name, count in counts.items()
        )
        bounds = Bounds(
            stage_nodes=frozenset().union(*(nodes[name] for name in counts)),
            server_nodes=nodes[SERVERS],
            pools=frozenset().union(*(pools for pools, _ in shares)),
        )
        tolerations = (one for given in flavors.values() for flavor in given for one in flavor.get("tolerations") or ())
        return Grant(FIRST_PRIORITY, sum(counts.values()), bounds, shares, tuple(tolerations), current.uid)


def _still_there(size: Size, candidates: Candidates) -> bool:
    """Whether the cluster has enough of the cards that a Workload asks for."""
    capacity, there = candidates.capacity, Counter[str]()
    for pool, kind in workload_size.kinds(candidates).items():
        there[kind.name] += capacity[pool]
    usable = sum(min(stages.count, there[stages.name]) for stages in size.stages)
    return not candidates.counts_cards or usable >= candidates.spec.devices.min


def _matching(nodes: list[Node], flavors: list[Object]) -> frozenset[str]:
    wanted = [pair for flavor in flavors for pair in (flavor.get("nodeLabels") or {}).items()]
    return frozenset(node.name for node in nodes if all(node.labels.get(key) == value for key, value in wanted))


def _kinds(size: Size) -> set[str]:
    return {stages.name for stages in size.stages}
