"""A job as one reconcile sees it. It is immutable: applying a decision gives another."""

import json
from dataclasses import dataclass, replace
from datetime import datetime, timezone
from functools import cached_property

from hetpipe_core.api.job import EDITABLE_WHILE_SUSPENDED, JobSpec
from hetpipe_core.api.manifest import parse_spec
from hetpipe_core.api.status import AttemptStatus, Condition, ConditionType, JobStatus, RosterStatus
from hetpipe_core.kube_api import Object, path
from hetpipe_operator import labels
from hetpipe_operator.job.decision import NOTHING, ConditionChange, Decision, Event, PhaseChange
from hetpipe_operator.job.owner import Owner
from hetpipe_operator.kube.workqueue import Key

RESYNC_SECONDS = 600.0
"""Every job is looked at this often, in case a watch missed something."""
_MESSAGE_LENGTH = 2000
_ANNOUNCED_PHASES = ("Profiling", "Starting", "Running", "Suspended", "Succeeded")
_ORDINARY_WAITS = ("Queued", "ScalingUp")


@dataclass(frozen=True)
class JobView:
    raw: Object
    stored: JobStatus
    """The status in the API server."""
    status: JobStatus
    """The status after this reconcile's decisions so far."""
    now: datetime
    events: tuple[Event, ...] = ()
    again_in: float = RESYNC_SECONDS
    queued: bool = False

    @classmethod
    def of(cls, raw: Object) -> "JobView":
        status = JobStatus.model_validate(raw.get("status") or {})
        return cls(raw, status, status, datetime.now(timezone.utc))

    @property
    def owner(self) -> Owner:
        metadata = self.raw["metadata"]
        return Owner(metadata["namespace"], metadata["name"], metadata["uid"])

    @property
    def key(self) -> Key:
        return self.owner.namespace, self.owner.name

    @property
    def generation(self) -> int:
        return int(self.raw["metadata"]["generation"])

    @cached_property
    def spec(self) -> JobSpec:
        """The spec in force: the snapshot's fields, and the image that the status names."""
        snapshot = self.status.snapshot.to_json() if self.status.snapshot else {}
        return parse_spec(self.raw["spec"] | snapshot | {"image": self.status.image})

    @property
    def attempt(self) -> AttemptStatus:
        assert self.status.attempt is not None
        return self.status.attempt

    @property
    def roster(self) -> RosterStatus:
        assert self.attempt.roster is not None
        return self.attempt.roster

    def with_roster(self, **fields: object) -> Decision:
        """The decision that gives these fields of the roster new values."""
        changed = self.roster.model_copy(update=fields)
        return NOTHING if changed == self.roster else Decision(attempt={"roster": changed})

    @property
    def state(self) -> str:
        """The attempt's. A job that has had none is like one whose attempt is over."""
        return self.status.attempt.state if self.status.attempt else "Over"

    @property
    def under_way(self) -> bool:
        return self.state in ("Planned", "Launched")

    @property
    def finished(self) -> bool:
        return self.status.phase in ("Succeeded", "Failed")

    def at(self, plural: str, name: str | None = None) -> str:
        """The API's path to objects in the job's namespace."""
        return path(plural, self.owner.namespace, name)

    def label(self, key: str) -> str | None:
        return (self.raw["metadata"].get("labels") or {}).get(key) or None

    def reason(self, kind: ConditionType) -> str | None:
        """The condition's reason, if it holds."""
        return next((c.reason for c in self.status.conditions if c.type == kind and c.status == "True"), None)

    def seconds_left(self, since: datetime, seconds: float) -> float:
        """How much remains of a span of time. It is 0 once the span has passed."""
        return max(0.0, seconds - (self.now - since).total_seconds())

    def after(self, decision: Decision) -> "JobView":
        if decision == NOTHING:
            return self
        status = self.status.model_copy(update=decision.status)
        events, changes, again_in = decision.events, decision.conditions, decision.again_in
        if decision.attempt and status.attempt:
            fields = dict(decision.attempt)
            if "state" in fields:
                fields["since"], again_in = self.now, 0
            status = status.model_copy(update={"attempt": status.attempt.model_copy(update=fields)})
        if decision.phase:
            phase, message, waiting = decision.phase
            message = message[:_MESSAGE_LENGTH]
            status = status.model_copy(update={"phase": phase, "message": message})
            events += self._announcement(decision.phase)
            changes = (
                ConditionChange("Waiting", waiting is not None, waiting or phase, message if waiting else ""),
                ConditionChange("Running", phase == "Running", phase),
                *changes,
            )
        return replace(
            self,
            status=status.model_copy(update={"conditions": self._conditions(changes)}),
            events=self.events + events,
            again_in=max(0, min(self.again_in, again_in)),
            queued=self.queued or decision.queued,
        )

    def _announcement(self, change: PhaseChange) -> tuple[Event, ...]:
        if change.waiting and change.waiting != self.reason("Waiting"):
            return (Event(change.waiting, change.message, warning=change.waiting not in _ORDINARY_WAITS),)
        if change.phase != self.status.phase and change.phase in _ANNOUNCED_PHASES:
            return (Event(change.phase, change.message),)
        return ()

    def _conditions(self, changes: tuple[ConditionChange, ...]) -> list[Condition]:
        by_type = {condition.type: condition for condition in self.status.conditions}
        for kind, holds, reason, message in changes:
            old = by_type.get(kind)
            since = old.last_transition_time if old and old.status == str(holds) else self.now.replace(microsecond=0)
            by_type[kind] = Condition(
                type=kind,
                status="True" if holds else "False",
                reason=reason,
                message=message[:_MESSAGE_LENGTH],
                last_transition_time=since,
            )
        return list(by_type.values())


def spec_digest(spec: JobSpec) -> str:
    """A hash of the fields that may change while the job is suspended."""
    document = spec.to_json()
    return labels.short_hash(json.dumps([document[name] for name in EDITABLE_WHILE_SUSPENDED], sort_keys=True), 16)
