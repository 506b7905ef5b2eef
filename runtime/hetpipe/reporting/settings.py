"""A job's settings as trackers and reports show them."""

import json
from collections.abc import Iterator
from typing import Any

from hetpipe_core.api.job import JobSpec

SPEC_FILE = "spec.json"


def settings_of(spec: JobSpec) -> dict[str, Any]:
    """The spec as JSON, without its pod templates, which may hold credentials."""
    return spec.model_dump(mode="json", exclude_none=True, exclude={"pod_template", "server_pod_template"})


def flat_settings(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each value as text, under a name such as `args.lr`."""
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from flat_settings(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
