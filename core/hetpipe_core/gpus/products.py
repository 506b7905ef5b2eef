"""Matching product labels against a job's patterns."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

from hetpipe_core.api.job import Devices


def matches(product: str | None, patterns: Iterable[str]) -> bool:
    """`*` matches any text, every other character itself, and case is ignored."""
    literal = str.maketrans({"[": "[[]", "?": "[?]"})
    return any(fnmatchcase((product or "").lower(), pattern.lower().translate(literal)) for pattern in patterns)


def override_image(devices: Devices, product: str | None) -> str | None:
    """The image that `devices.overrides` gives this card, if any."""
    return next((entry.image for entry in devices.overrides or () if matches(product, entry.products)), None)
