"""The members that an elastic attempt should have. Whoever started the attempt decides that, and owns the processes.

It sends the roster as JSON to `POST /v1/roster` on server 0, with the attempt's token, until `Membership.revision` in
the progress shows that it has arrived. The coordinator then works toward it: a member that is new joins once it is
ready, and one that is missing leaves after its wave. Sending a roster twice, or an old one late, changes nothing.
"""

from typing import Any

from pydantic import Field

from hetpipe_core.formats.plan import Plan, read_plan
from hetpipe_core.record import Record, check_format_version

ROSTER_VERSION = 1
ROSTER_PATH = "/v1/roster"


class Roster(Record):
    format_version: int = ROSTER_VERSION
    revision: int = Field(ge=1)
    plan: Plan
    """Every worker and server has its `number`, and a number that has left is never used again. Server 0 comes first.

    A member keeps its stages and microbatches, and the attempt keeps its division, `in_flight`, mode and weight
    version, and in synchronous mode its samples per wave. Batch sizes, shards and the rest of `sync` may change. A
    batch size is the most that the worker gets; the coordinator lowers it for one that falls behind.
    """
    lost: list[str] = Field(default_factory=list)
    """Processes that are known to have ended, so that the coordinator need not wait for their silence."""
    seen: int = 0
    """How many of the attempt's departures, forgotten ones included, this roster takes into account."""


def read_roster(document: dict[str, Any]) -> Roster:
    check_format_version("roster", document.get("formatVersion"), ROSTER_VERSION)
    read_plan(document["plan"])
    return Roster.model_validate(document)
