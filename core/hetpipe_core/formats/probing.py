"""What profile pods and link pods are told, and what they report.

`python -m hetpipe.pods.profile FILE NAME` serves a `Report` at `/v1/profile` once it has one, or ends with an `Outcome`
in its termination message. `python -m hetpipe.pods.link FILE NAME` serves a `LinkReport` at `/v1/link?peer=ADDRESS`.
The first request starts that measurement, and gets 503. Both answer only requests that carry the round's token.
"""

from importlib.metadata import version
from typing import Any, get_args

from pydantic import Field

from hetpipe_core.api.added_fields import ADDED_FIELDS, with_fields
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import ATTEMPT_VERSION, HTTP_PORT
from hetpipe_core.formats.plan import PLAN_VERSION
from hetpipe_core.formats.profile import Division, Profile
from hetpipe_core.formats.roster import ROSTER_VERSION
from hetpipe_core.record import Record, added, check_format_version

PROBING_VERSION = 1
PROFILE_PATH = "/v1/profile"
LINK_PATH = "/v1/link"
TOKEN_HEADER = "X-HetPipe-Token"
ADDRESS_VARIABLE = "HETPIPE_POD_IP"


class Probe(Record):
    """One profile pod."""

    node: str
    image: str
    cache_name: str
    resource: str | None = None
    """Unset, it measures a CPU core."""
    cards: int = 0
    """More than one where a node's labels do not vouch that its cards are alike."""
    product: str | None = None
    """The name under which to file the times. Unset, it is the slowest card's own."""
    ram_mib: int | None = added(default=None)
    """What its pod requests, once an earlier one has run out of RAM."""


class Probing(Record):
    """One round of measurements. Both mappings are by process name."""

    format_version: int = PROBING_VERSION
    token: str
    spec: JobSpec
    """As stored, it has only release 1's keys, since nobody knows yet what the image reads."""
    probes: dict[str, Probe]
    link_nodes: dict[str, str] = Field(default_factory=dict)
    http_port: int = HTTP_PORT
    division: Division = added(default="operators")
    """The division to try. The profile says which one it got."""
    added_fields: dict[str, Any] | None = added(default=None)
    """The spec's later fields, by path. `read_probing` puts those that this release knows back into `spec`."""


def read_probing(document: dict[str, Any]) -> Probing:
    check_format_version("profiling request", document.get("formatVersion"), PROBING_VERSION)
    probing = Probing.model_validate(document)
    return probing.model_copy(update={"spec": with_fields(probing.spec, probing.added_fields or {})})


class Formats(Record):
    """What an image can read and do. An image of release 1 gives only the first three."""

    hetpipe: str = Field(max_length=100)
    attempt: int = ATTEMPT_VERSION
    plan: int = PLAN_VERSION
    spec_fields: list[str] | None = added(default=None, max_length=1000)
    """The fields of the spec that it reads beyond release 1's, by path, such as `output.url`."""
    divisions: list[str] | None = added(default=None, max_length=100)
    """The divisions that it can profile and train. Unset, only `operators`."""
    roster: int | None = added(default=None)
    """The newest roster that it reads. Unset, its attempts cannot be elastic."""


def own_formats() -> Formats:
    """What this release reports about itself."""
    return Formats(
        hetpipe=version("hetpipe"),
        spec_fields=list(ADDED_FIELDS),
        divisions=list(get_args(Division)),
        roster=ROSTER_VERSION,
    )


class Report(Record):
    formats: Formats
    product: str | None = Field(default=None, max_length=253)
    """Of the slowest card."""
    memory_mib: int | None = Field(default=None, ge=1)
    """Of the smallest card."""
    profile: Profile | None = None
    unusable: str | None = None
    """Why there is no profile: the image, driver or precision cannot use one of the cards."""


class LinkReport(Record):
    within_gbps: float = Field(gt=0)
    to_peer_gbps: float | None = Field(default=None, gt=0)
    """Unset if there was no peer, or it could not be reached."""
