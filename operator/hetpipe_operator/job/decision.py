"""What a step of the reconcile wants to happen to a job."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from hetpipe_core.api.status import ConditionType, Phase

Blame = Literal["cluster", "setback", "job", "fatal", "unknown"]
"""`cluster` is free. `setback` is free too, but is followed by a pause. `job` counts against the backoff limit, and
`fatal` ends the job. `unknown` becomes `cluster` if a node turns out to be lost, and `job` otherwise."""


@dataclass(frozen=True)
class Cause:
    """Why an attempt ends early."""

    reason: str
    message: str
    blame: Blame
    pod: str | None = None
    node: str | None = None
    traceback: str | None = None
    graceful: bool = False
    """The processes may still be writing a checkpoint."""


class Event(NamedTuple):
    reason: str
    message: str
    warning: bool = False


class PhaseChange(NamedTuple):
    phase: Phase
    message: str
    waiting: str | None = None
    """The reason, if the job is held up."""


class ConditionChange(NamedTuple):
    kind: ConditionType
    holds: bool
    reason: str
    message: str = ""


@dataclass(frozen=True)
class Decision:
    """Changes to a job's status, and what follows from them. The empty one changes nothing, and `+` joins two."""

    status: Mapping[str, Any] = field(default_factory=dict)
    """New values for fields of the status."""
    attempt: Mapping[str, Any] = field(default_factory=dict)
    """New values for fields of the attempt. The next reconcile acts on a new `state`, once that is stored."""
    phase: PhaseChange | None = None
    conditions: tuple[ConditionChange, ...] = ()
    events: tuple[Event, ...] = ()
    cause: Cause | None = None
    """The attempt must end, for this cause."""
    again_in: float = math.inf
    """Seconds until the job needs another reconcile, though no watch may ask for one."""
    queued: bool = False
    """The job keeps its place in the queue. It loses it unless a step says so."""

    def __add__(self, later: "Decision") -> "Decision":
        return Decision(
            status={**self.status, **later.status},
            attempt={**self.attempt, **later.attempt},
            phase=later.phase or self.phase,
            conditions=self.conditions + later.conditions,
            events=self.events + later.events,
            cause=self.cause or later.cause,
            again_in=min(self.again_in, later.again_in),
            queued=self.queued or later.queued,
        )


NOTHING = Decision()


def enter(phase: Phase, message: str, waiting: str | None = None) -> Decision:
    return Decision(phase=PhaseChange(phase, message, waiting))


def update(**fields: Any) -> Decision:
    return Decision(status=fields)


def condition(kind: ConditionType, holds: bool, reason: str, message: str = "") -> Decision:
    return Decision(conditions=(ConditionChange(kind, holds, reason, message),))


def announce(reason: str, message: str, warning: bool = False) -> Decision:
    return Decision(events=(Event(reason, message, warning),))


def again(seconds: float) -> Decision:
    return Decision(again_in=seconds)


class Wait(Exception):
    """The job cannot start yet. With `seconds`, no watch will tell when it can, so it is checked again by then."""

    def __init__(self, reason: str, message: str, seconds: float = math.inf, also: Decision = NOTHING) -> None:
        super().__init__(message)
        self.reason = reason
        self.decision = enter("Pending", message, waiting=reason) + again(seconds) + also
