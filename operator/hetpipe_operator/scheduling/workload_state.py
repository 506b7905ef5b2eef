"""What a Kueue Workload says, and the statuses that a job's controller must give it."""

from collections import Counter
from datetime import datetime

from hetpipe_core.gpus.objects import effective_requests
from hetpipe_core.kube_api import Object
from hetpipe_operator.builders.workload import SIZE_ANNOTATION, SPEC_ANNOTATION, Size

_REQUEUED_AT_ONCE = ("Preempted", "NodeFailures")
"""After any other eviction, Kueue itself says when the Workload may queue again."""


class WorkloadState:
    """A job's Workload, as the API server has it now."""

    def __init__(self, raw: Object) -> None:
        self.raw = raw
        self.status: Object = raw.get("status") or {}
        self.uid: str = raw["metadata"]["uid"]
        self.queue: str | None = raw["spec"].get("queueName")
        self._annotations = raw["metadata"].get("annotations") or {}
        self.spec_digest: str | None = self._annotations.get(SPEC_ANNOTATION)
        self._conditions = {condition["type"]: condition for condition in self.status.get("conditions") or ()}
        self._assignments = (self.status.get("admission") or {}).get("podSetAssignments") or ()
        self.reserved = self._holds("QuotaReserved")
        self.finished = self._holds("Finished")
        self.eviction: Object | None = self._conditions["Evicted"] if self._holds("Evicted") else None

    @property
    def size(self) -> Size:
        return Size.model_validate_json(self._annotations[SIZE_ANNOTATION])

    @property
    def admitted(self) -> bool:
        withdrawn = self.eviction or self.finished or "deletionTimestamp" in self.raw["metadata"]
        return self._holds("Admitted") and bool(self._assignments) and not withdrawn

    @property
    def why_pending(self) -> str:
        if self.raw["spec"].get("active") is False:
            return "its Workload is deactivated; set the Workload's spec.active to true to go on"
        if self.reserved and not self.eviction:
            return "it has quota, and awaits the queue's admission checks"
        said = (self.eviction if self.reserved else self._conditions.get("QuotaReserved")) or {}
        return str(said.get("message") or "it is not admitted yet")

    @property
    def counts(self) -> dict[str, int]:
        """How many pods of each set are admitted."""
        asked = {pod_set["name"]: pod_set["count"] for pod_set in self.raw["spec"]["podSets"]}
        return {one["name"]: one.get("count", asked[one["name"]]) for one in self._assignments}

    @property
    def flavors(self) -> dict[str, list[str]]:
        """The names of the flavors that each pod set was given."""
        return {one["name"]: sorted(set((one.get("flavors") or {}).values())) for one in self._assignments}

    @property
    def quota(self) -> Counter[str]:
        """What all admitted pods request together."""
        total: Counter[str] = Counter()
        for pod_set in self.raw["spec"]["podSets"]:
            for resource, count in effective_requests(pod_set["template"]["spec"]).items():
                total[resource] += count * self.counts.get(pod_set["name"], 0)
        return total

    def readiness_status(self, ready: bool, now: datetime) -> Object:
        """Kueue's `waitForPodsReady` times a first start and a recovery apart."""
        before = self._conditions.get("PodsReady", {}).get("reason")
        has_run = self.admitted and before in ("Started", "Recovered", "WaitForRecovery")
        if ready:
            reason = "Recovered" if has_run and before != "Started" else "Started"
            return self._with(now, ("PodsReady", True, reason, "The job trains"))
        if before is None:  # a write now would only race with Kueue's own
            return self.status
        reason = "WaitForRecovery" if has_run else "WaitForStart"
        return self._with(now, ("PodsReady", False, reason, "The job does not train"))

    def finished_status(self, phase: str, message: str, now: datetime) -> Object:
        return self.status if self.finished else self._with(now, ("Finished", True, phase, message))

    def requeued_status(self, now: datetime) -> Object:
        """Gives the quota back after an eviction."""
        assert self.eviction is not None
        reason, message = self.eviction["reason"], self.eviction["message"]
        status = self._with(
            now,
            ("Requeued", reason in _REQUEUED_AT_ONCE, reason, message),
            ("QuotaReserved", False, "Pending", message),
            ("Admitted", False, "NoReservation", "The job has given its quota back"),
            ("PodsReady", False, "WaitForStart", "The job does not train"),
        )
        if self._holds("Admitted"):
            since = datetime.fromisoformat(self._conditions["Admitted"]["lastTransitionTime"].replace("Z", "+00:00"))
            past = status.get("accumulatedPastExecutionTimeSeconds", 0)
            status["accumulatedPastExecutionTimeSeconds"] = past + max(0, int((now - since).total_seconds()))
        status.pop("admission", None)
        return status

    def _holds(self, kind: str) -> bool:
        return bool(self._conditions.get(kind, {}).get("status") == "True")

    def _with(self, now: datetime, *changes: tuple[str, bool, str, str]) -> Object:
        conditions = dict(self._conditions)
        for kind, holds, reason, message in changes:
            old = conditions.get(kind, {})
            if (old.get("status"), old.get("reason")) != (str(holds), reason):
                conditions[kind] = {
                    "type": kind,
                    "status": str(holds),
                    "reason": reason,
                    "message": message,
                    "lastTransitionTime": now.strftime("%Y-%m-%dT%H:%M:%SZ"),
                    "observedGeneration": self.raw["metadata"]["generation"],
                }
        return self.status | {"conditions": list(conditions.values())}
