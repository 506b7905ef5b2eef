"""What the policy answers."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from hetpipe_core.elastic.state import PolicyState
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.roster import Roster


class PolicyNote(NamedTuple):
    """Something to tell the user."""

    reason: Literal["WorkerLost", "ServerLost", "CardLeftOut", "SlowCard", "Growing", "Shrinking", "Replanning"]
    message: str


class PolicyDecision(NamedTuple):
    """Store `state` and `roster` together before acting on either."""

    action: Literal["keep", "roster", "restart", "wait"]
    """With `wait`, the job has fewer devices than `devices.min`. There may be a roster all the same."""
    state: PolicyState
    roster: Roster | None = None
    plan: Plan | None = None
    """For the attempt that follows a restart."""
    notes: Sequence[PolicyNote] = ()
    again: float | None = None
    """The seconds after which time alone may change the answer."""
