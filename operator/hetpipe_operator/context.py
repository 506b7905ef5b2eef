"""One reconcile's view of a job, and the status that it is about to write."""

import time
from dataclasses import dataclass, field
from datetime import datetime, timezone
from functools import cached_property
from typing import Any, NamedTuple

from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.manifest import parse_spec
from hetpipe_core.api.status import AttemptStatus, Condition, ConditionType, JobStatus, Phase
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.probing import Probing
from hetpipe_core.kube_api import Api, Object, path
from hetpipe_operator import labels
from hetpipe_operator.builders.owner import Owner
from hetpipe_operator.profiling.cache import Cache
from hetpipe_operator.scheduling.queue import AdmissionQueue
from hetpipe_operator.scheduling.usage import Cluster
from hetpipe_operator.settings import Settings

RESYNC_SECONDS = 600.0
"""Every job is looked at this often, in case a watch missed something."""
_MESSAGE_LENGTH = 2000


class World(NamedTuple):
    settings: Settings
    api: Api
    cluster: Cluster
    line: AdmissionQueue
    cache: Cache


@dataclass
class Notes:
    """What saves work between a job's reconciles. Losing it costs only time."""

    uid: str
    admitted: tuple[int, Object] | None = None
    """A generation, and what admission added to its pods."""
    orders: tuple[str, Attempt | Probing] | None = None
    first_seen: dict[str, float] = field(default_factory=dict)
    reported: set[str] = field(default_factory=set)
    avoided: set[str] = field(default_factory=set)
    """Nodes on which one of its pods did not start."""
    starved: bool = False
    """What was free did not suffice, so it keeps all that it can use from later jobs, not only `devices.max`."""
    hopeful: int | None = None
    """A hash of the cluster and job for which it last proved to fit once the cluster is idle."""

    def begin_anew(self) -> None:
        self.first_seen.clear()
        self.reported.clear()
        self.starved = False


class Event(NamedTuple):
    reason: str
    message: str
    warning: bool = False


class Wait(Exception):
    """The job cannot start yet. With `seconds`, no watch will tell when it can, so it is checked again by then."""

    def __init__(self, reason: str, message: str, seconds: float | None = None) -> None:
        super().__init__(message)
        self.reason, self.seconds = reason, seconds


class ReconcileContext:
    def __init__(self, world: World, raw: Object, notes: Notes) -> None:
        self.settings, self.api, self.cluster, self.line, self.cache = world
        self.raw, self.notes = raw, notes
        metadata = raw["metadata"]
        self.owner = Owner(metadata["namespace"], metadata["name"], metadata["uid"])
        self.key = (self.owner.namespace, self.owner.name)
        self.generation: int = metadata["generation"]
        self.stored = self.status = JobStatus.model_validate(raw.get("status") or {})
        self.now = datetime.now(timezone.utc)
        self.events: list[Event] = []
        self.again_in = RESYNC_SECONDS
        self.in_line = False
        self.fault: Exception | None = None
        """A fault in HetPipe, to be raised once the status says so."""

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
    def finished(self) -> bool:
        return self.status.phase in ("Succeeded", "Failed")

    def at(self, plural: str, name: str | None = None) -> str:
        return path(plural, self.owner.namespace, name)

    def list_own(self, plural: str) -> list[Object]:
        """The attempt's objects as they are now, not as a watch last saw them."""
        chosen = labels.selector(self.owner.selector(self.attempt.number))
        return list(self.api.items(self.at(plural), labelSelector=chosen))

    def update(self, **fields: Any) -> None:
        self.status = self.status.model_copy(update=fields)

    def update_attempt(self, **fields: Any) -> None:
        """Move the attempt on. The next reconcile acts on its new state, once that is stored."""
        self.update(attempt=self.attempt.model_copy(update={"since": self.now, **fields}))
        self.notes.begin_anew()
        self.again(0)

    def enter(self, phase: Phase, message: str, waiting: str | None = None) -> None:
        """Set the phase and the conditions that follow from it. `waiting` is the reason if the job is held up."""
        message = message[:_MESSAGE_LENGTH]
        if waiting and waiting != self.reason("Waiting"):
            self.events.append(Event(waiting, message, warning=waiting != "Queued"))
        elif phase != self.status.phase and phase in ("Profiling", "Starting", "Running", "Suspended", "Succeeded"):
            self.events.append(Event(phase, message))
        self.update(phase=phase, message=message)
        self.set_condition("Waiting", waiting is not None, waiting or phase, message if waiting else "")
        self.set_condition("Running", phase == "Running", phase)
        if phase != "Running":
            self.update(seconds_left=None)

    def reason(self, kind: ConditionType) -> str | None:
        """The condition's reason, if it holds."""
        return next((c.reason for c in self.status.conditions if c.type == kind and c.status == "True"), None)

    def set_condition(self, kind: ConditionType, holds: bool, reason: str, message: str = "") -> None:
        by_type = {condition.type: condition for condition in self.status.conditions}
        old = by_type.get(kind)
        by_type[kind] = Condition(
            type=kind,
            status="True" if holds else "False",
            reason=reason,
            message=message[:_MESSAGE_LENGTH],
            last_transition_time=(
                old.last_transition_time if old and old.status == str(holds) else self.now.replace(microsecond=0)
            ),
        )
        self.update(conditions=list(by_type.values()))

    def again(self, seconds: float) -> None:
        self.again_in = max(0, min(self.again_in, seconds))

    def elapsed(self, since: datetime, seconds: float) -> bool:
        """Whether that time has passed. If not, the job is looked at again when it has."""
        left = seconds - (self.now - since).total_seconds()
        if left > 0:
            self.again(left)
        return left <= 0

    def lasted(self, what: str, seconds: float) -> bool:
        """Like `elapsed`, from when this operator first asked about `what` in the attempt's present state."""
        left = self.notes.first_seen.setdefault(what, time.monotonic()) + seconds - time.monotonic()
        if left > 0:
            self.again(left)
        return left <= 0
