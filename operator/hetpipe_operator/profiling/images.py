"""What an image says that it can do. One of release 1 says nothing, and gets only release 1's keys and plans."""

import json
from collections.abc import Iterable, Mapping
from importlib.metadata import version

from hetpipe_core.api.added_fields import split_fields
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import PLAN_VERSION
from hetpipe_core.formats.probing import Formats, Report
from hetpipe_core.formats.roster import ROSTER_VERSION


def read_report(body: bytes, image: str) -> Report:
    theirs = "of an unknown version"
    try:
        document = json.loads(body)
        formats = Formats.model_validate(document["formats"])
        theirs = formats.hetpipe
        if formats.plan >= 1 and formats.attempt >= 1:
            return Report.model_validate(document)
        fault = f"reads plan format {formats.plan} and attempt format {formats.attempt}, and the operator needs 1"
    except (KeyError, RecursionError, TypeError, ValueError):
        fault = "sent a profile that the operator cannot read"
    raise HetPipeError(f"the image {image} has HetPipe {theirs}, which {fault}; {_advice()}")


def plan_version(formats: Iterable[Formats]) -> int:
    """The newest format that all of these images read."""
    return min([PLAN_VERSION, *(1 if one.spec_fields is None else one.plan for one in formats)])


def take_rosters(formats: Iterable[Formats]) -> bool:
    """Whether an attempt of these images can change its members."""
    return min((one.roster or 0 for one in formats), default=0) >= ROSTER_VERSION


def why_too_old(spec: JobSpec, image: str, formats: Formats) -> str | None:
    """Names the fields that the job sets and the image does not know, if there are any."""
    unknown = [f"spec.{path}" for path in split_fields(spec)[1] if path not in (formats.spec_fields or ())]
    if not unknown:
        return None
    return f"the HetPipe in the image {image} is too old for {', '.join(unknown)}; leave that out, or {_advice()}"


def why_mixed(by_image: Mapping[str, Formats]) -> str | None:
    """The processes of one attempt understand each other only if they are of one release."""
    if len({formats.hetpipe for formats in by_image.values()}) < 2:
        return None
    found = " and ".join(f"{image} has {formats.hetpipe}" for image, formats in sorted(by_image.items()))
    return f"the images differ in their HetPipe: {found}; give spec.image and spec.devices.overrides the same release"


def _advice() -> str:
    return f"build the image with the operator's version, {version('hetpipe')}"
