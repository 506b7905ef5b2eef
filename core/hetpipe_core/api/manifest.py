"""Turns a manifest into a `Job`, accepting and refusing what the API server would."""

import difflib
import json
import math
import os
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cache
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hetpipe_core.api.job import KIND, Job, JobSpec, Metadata
from hetpipe_core.api.overrides import apply_overrides, field_of
from hetpipe_core.documents import read_documents
from hetpipe_core.errors import HetPipeError

MAX_MANIFEST_BYTES = 16 * 2**20
_SHOWN_PROBLEMS = 10
_OTHER_METADATA = {
    *("annotations", "creationTimestamp", "deletionGracePeriodSeconds", "deletionTimestamp", "finalizers"),
    *("generateName", "generation", "labels", "managedFields", "ownerReferences", "resourceVersion", "selfLink", "uid"),
}

Model = TypeVar("Model", bound=BaseModel)


def load_job(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Job:
    """The file's one HetPipeJob. Other objects in it, such as a claim or a ConfigMap, are passed over.

    Each of `overrides` is the argument of a `--set`, such as `args.lr=1e-3`.
    """
    manifest = _find_job(path)
    if overrides:
        manifest = manifest | {"spec": apply_overrides(manifest.get("spec"), overrides)}
    try:
        job = _validate(Job, manifest, "")
        _raise_any(list(_null_arguments(job.spec.args, "spec.args")))
    except HetPipeError as error:
        flags = "".join(f" --set {override:.200}" for override in _to_blame(overrides, str(error)))
        raise HetPipeError(f"{path}{' with' if flags else ''}{flags}: {error}") from None
    return job


def _find_job(path: str | os.PathLike[str]) -> dict[str, Any]:
    objects = list(_objects(read_documents(path, MAX_MANIFEST_BYTES)))
    jobs = [item for item in objects if _is_meant_as_job(item)]
    if not jobs:
        raise HetPipeError(f"{path} holds no job: no document in it has `kind: {KIND}`")
    if len(jobs) > 1:
        raise HetPipeError(f"{path} holds {len(jobs)} HetPipeJobs; give each its own file")
    for item in objects:
        if item and item is not jobs[0] and "kind" not in item:
            raise HetPipeError(
                f"{path}: the document that starts with `{next(iter(item)):.100}` has no `kind`; "
                "if it is part of the job, remove the `---` before it"
            )
    return jobs[0]


def _is_meant_as_job(item: dict[str, Any]) -> bool:
    kind, version = (str(item.get(key)).strip().lower() for key in ("kind", "apiVersion"))
    return kind == KIND.lower() or version.startswith("hetpipe.")


def _to_blame(overrides: Sequence[str], problems: str) -> list[str]:
    """The overrides that set a field with a problem, or a field above or below it."""
    faulty = [line.strip().partition(":")[0].replace("[", ".") + "." for line in problems.splitlines()]
    fields = {override: f"spec.{field_of(override)}." for override in overrides}
    return [
        override
        for override, field in fields.items()
        if any(field.startswith(path) or path.startswith(field) for path in faulty)
    ]


def parse_spec(spec: dict[str, Any]) -> JobSpec:
    return _validate(JobSpec, spec, "spec")


def _objects(documents: list[Any]) -> Iterator[dict[str, Any]]:
    for document in documents:
        if isinstance(document, dict):
            items = document.get("items")
            yield from _objects(items) if isinstance(items, list) else [document]


def _validate(model: type[Model], document: object, root: str) -> Model:
    problems: list[str] = []
    stored = _as_stored(document, model, root, problems)
    try:
        result = model.model_validate(stored, strict=True)
    except ValidationError as error:
        for details in error.errors():
            path = _path(root, *details["loc"])
            if not any(problem.startswith(f"{path}:") or problem.endswith(f" {path}?") for problem in problems):
                problems.append(f"{path}: {_describe(details)}")
    _raise_any(problems)
    return result


def _as_stored(value: object, model: type[BaseModel] | None, path: str, problems: list[str]) -> object:
    """The value as a cluster would hold it: a null field is unset, and a whole number is an integer."""
    if isinstance(value, float) and not math.isfinite(value):
        problems.append(f"{path}: {value} cannot be sent to a cluster; use a finite number")
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        if Decimal(repr(rounded := float(Decimal(value)))) != value:
            problems.append(f"{path}: a cluster would round an integer of over 63 bits; put it in quotes")
        return rounded
    if isinstance(value, list):
        return [_as_stored(item, model, _path(path, index), problems) for index, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    if model is None:
        return {key: _as_stored(item, None, _path(path, key), problems) for key, item in value.items()}
    fields, stored = _fields(model), {}
    for key, item in value.items():
        if key in fields:
            if item is not None:
                stored[key] = _as_stored(item, fields[key], _path(path, key), problems)
        elif not (model is Metadata and key in _OTHER_METADATA):
            advice = _advice(key, model, path) if len(problems) < _SHOWN_PROBLEMS else ""
            problems.append(f"{_path(path, key)}: unknown field; {advice}")
    return stored


@cache
def _fields(model: type[BaseModel]) -> dict[str, type[BaseModel] | None]:
    """Each field's name in the manifest, with the model of its value or its items, if it has one."""
    return {field.alias or name: _model_in(field.annotation) for name, field in model.model_fields.items()}


def _model_in(annotation: object) -> type[BaseModel] | None:
    if arguments := get_args(annotation):
        return next(filter(None, map(_model_in, arguments)), None)
    return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None


def _all_fields(model: type[BaseModel], path: str) -> Iterator[tuple[str, str]]:
    for name, inner in _fields(model).items():
        yield name, _path(path, name)
        if inner is not None:
            yield from _all_fields(inner, _path(path, name))


def _advice(key: str, model: type[BaseModel], path: str) -> str:
    """Name the field that was probably meant: one beside it, or one that belongs at another indentation."""
    beside = [*_fields(model), *(_OTHER_METADATA if model is Metadata else ())]
    near = {name.lower(): _path(path, name) for name in beside}
    anywhere = {name.lower(): place for name, place in _all_fields(Job, "")}
    word = key[:100].lower().replace("_", "").replace("-", "")
    for places, cutoff in ((near, 0.85), (anywhere, 0.85), (near, 0.6)):
        if match := difflib.get_close_matches(word, places, 1, cutoff):
            return f"did you mean {places[match[0]]}?"
    return f"the fields here are {', '.join(_fields(model))}"


def _describe(details: ErrorDetails) -> str:
    kind, value = details["type"], details["input"]
    if kind == "missing":
        return "this field is required"
    if kind == "value_error":
        return details["msg"].removeprefix("Value error, ")
    wanted = "should be a mapping of fields" if kind in ("model_type", "dict_type") else details["msg"]
    found = json.dumps(value, ensure_ascii=False, default=str)
    text = f"{wanted.removeprefix('Input ')}, not {found if len(found) <= 60 else found[:57] + '...'}"
    if kind == "string_type" and isinstance(value, int | float):
        return f"{text}; put it in quotes"
    if kind in ("int_type", "float_type", "bool_type") and isinstance(value, str):
        return f"{text}; write it without quotes, units or separators"
    return text


def _null_arguments(value: object, path: str) -> Iterator[str]:
    if isinstance(value, list):
        for index, item in enumerate(value):
            yield from _null_arguments(item, _path(path, index))
    elif isinstance(value, dict):
        for key, item in value.items():
            if item is None:
                yield f"{_path(path, key)}: `kubectl apply` would drop this null; give a value, or leave the key out"
            yield from _null_arguments(item, _path(path, key))


def _path(root: str, *steps: str | int) -> str:
    return (root + "".join(f"[{step}]" if isinstance(step, int) else f".{step:.100}" for step in steps)).lstrip(".")


def _raise_any(problems: list[str]) -> None:
    if len(problems) > _SHOWN_PROBLEMS:
        problems = [*problems[:_SHOWN_PROBLEMS], f"and {len(problems) - _SHOWN_PROBLEMS} more"]
    if problems:
        raise HetPipeError("\n  ".join(problems))
