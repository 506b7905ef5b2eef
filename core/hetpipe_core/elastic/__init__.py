"""Decides who should take part in an elastic attempt. `hetpipe run` and the operator both follow it.

Everything here is a pure function, and is told the time. Read `situation`, `state` and `decision` (what goes in, is
remembered and comes out), `losses`, `shrinking`, `devices` and `revision` (plans around workers that stay), then
`policy`. `sharing` is the rule between jobs.
"""

from hetpipe_core.elastic.decision import PolicyDecision, PolicyNote
from hetpipe_core.elastic.losses import ends_attempt, own_fault
from hetpipe_core.elastic.policy import decide
from hetpipe_core.elastic.revision import least_devices
from hetpipe_core.elastic.sharing import Share, shares_to_give
from hetpipe_core.elastic.situation import CardId, PolicyTimes, Situation
from hetpipe_core.elastic.state import PolicyState, begin_attempt, places_of, usable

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
