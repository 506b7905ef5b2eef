"""Decides who should take part in an elastic attempt. `hetpipe run` and the operator both follow it.

Everything here is a pure function, and is told the time. Read `situation`, `state` and `decision` (what goes in, is
remembered and comes out), `losses`, `shrinking`, `devices` and `revision` (plans around workers that stay), then
`policy`. `sharing` is the rule between jobs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hetpipe_core.elastic.decision import PolicyDecision, PolicyNote
from hetpipe_core.elastic.losses import ends_attempt, own_fault
from hetpipe_core.elastic.sharing import Share, shares_to_give
from hetpipe_core.elastic.situation import CardId, PolicyTimes, Situation
from hetpipe_core.elastic.state import PolicyState, begin_attempt, places_of, usable

if TYPE_CHECKING:
    from hetpipe_core.elastic.policy import decide
    from hetpipe_core.elastic.revision import least_devices

__all__ = [
    "CardId",
    "PolicyDecision",
    "PolicyNote",
    "PolicyState",
    "PolicyTimes",
    "Share",
    "Situation",
    "begin_attempt",
    "decide",
    "ends_attempt",
    "least_devices",
    "own_fault",
    "places_of",
    "shares_to_give",
    "usable",
]


def __getattr__(name: str) -> Any:
    """These two need the planner, which is slow to import, and most local jobs never call them."""
    if module := {"decide": "policy", "least_devices": "revision"}.get(name):
        return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(name)
