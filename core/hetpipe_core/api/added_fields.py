"""What release 1 lacks of the spec. It refuses these fields and values, so the operator must know which a job sets."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from hetpipe_core.api.job import JobSpec, Section

_ONCE_REQUIRED = "output.claimName"
"""Release 1 has it. It is declared with `added` only to stay out of the JSON when it is unset."""
_FIRST_VALUES = {"sync.merge": (None, "average", "sum")}
"""Release 1 has these fields, but only with these values. With any other value, the field counts as added."""


def _added_paths(section: type[Section], prefix: str = "") -> Iterator[str]:
    for field in section.model_fields.values():
        path = f"{prefix}{field.alias}"
        if path in _FIRST_VALUES or (field.exclude_if is not None and path != _ONCE_REQUIRED):
            yield path
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from _added_paths(kind, f"{path}.")


ADDED_FIELDS = tuple(_added_paths(JobSpec))
"""Paths as in a manifest, such as `plan.microbatches`."""


def split_fields(spec: JobSpec) -> tuple[JobSpec, dict[str, Any]]:
    """The spec as release 1 can read it, and the values that were taken out, by path."""
    document, taken = spec.to_json(), {}
    for path in ADDED_FIELDS:
        section, key = _locate(document, path)
        if key in section and section[key] not in _FIRST_VALUES.get(path, ()):
            taken[path] = section.pop(key)
    if spec.output and not spec.output.claim_name:
        document["output"] = None
    return JobSpec.model_validate(document), taken


def with_fields(spec: JobSpec, fields: Mapping[str, Any]) -> JobSpec:
    """The reverse of `split_fields`. It passes over fields of a later release."""
    document = spec.to_json()
    for path in fields.keys() & set(ADDED_FIELDS):
        section, key = _locate(document, path, create=True)
        section[key] = fields[path]
    return JobSpec.model_validate(document)


def _locate(document: dict[str, Any], path: str, create: bool = False) -> tuple[dict[str, Any], str]:
    *parents, key = path.split(".")
    for parent in parents:
        if document[parent] is None:
            if not create:
                return {}, key
            document[parent] = {}
        document = document[parent]
    return document, key
