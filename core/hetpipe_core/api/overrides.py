"""Applies `--set FIELD=VALUE` to a manifest's spec before it is validated."""

from collections.abc import Sequence
from typing import Any

from hetpipe_core.documents import parse_documents
from hetpipe_core.errors import HetPipeError
from hetpipe_core.yaml_loader import MAX_DEPTH, plain_scalar

_EXCLUSIVE = {"epochs": "minibatches", "minibatches": "epochs"}


def apply_overrides(spec: object, overrides: Sequence[str]) -> object:
    """A changed copy. A null or empty value removes the field. The job's length replaces the file's, in either unit."""
    fields = [field_of(override) for override in overrides]
    for override, field in zip(overrides, fields, strict=True):
        value = _value(override)
        spec = _with(spec, field.split("."), value, override, "spec")
        if value is not None and field in _EXCLUSIVE and _EXCLUSIVE[field] not in fields:
            spec = _with(spec, [_EXCLUSIVE[field]], None, override, "spec")
    return spec


def field_of(override: str) -> str:
    """The field's path within the spec."""
    field, equals, _ = override.partition("=")
    field = field.strip().removeprefix("spec.")
    steps = field.split(".")
    if not equals or not all(steps) or len(steps) > MAX_DEPTH:
        raise HetPipeError(f"--set {override:.200}: write a field of the spec and its value, as in args.lr=1e-3")
    if "[" in field:
        raise HetPipeError(f"--set {override:.200}: set the whole list, as in args.sizes=[64,128]")
    return field


def _value(override: str) -> Any:
    """Only quotes and brackets start YAML, so that text keeps its `#`, `: ` and `*`."""
    text = override.partition("=")[2].strip()
    if not text.startswith(("[", "{", '"', "'")):
        return plain_scalar(text)
    documents = parse_documents(text, f"--set {override:.200}")
    if len(documents) != 1:
        raise HetPipeError(f"--set {override:.200}: give one value; put a list in brackets, and text in quotes")
    return documents[0]


def _with(section: object, steps: list[str], value: Any, override: str, path: str) -> dict[str, Any]:
    if not isinstance(section, dict | None):
        raise HetPipeError(f"--set {override:.200}: {path} is a value, and has no field {steps[0]}")
    changed, (step, *rest) = dict(section or {}), steps
    if value is None and step not in changed:
        return changed
    changed[step] = _with(changed.get(step), rest, value, override, f"{path}.{step}") if rest else value
    if changed[step] is None:
        del changed[step]
    return changed
