"""The base of every value that is stored or sent as JSON."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

from hetpipe_core.errors import HetPipeError


def _json_name(field: str) -> str:
    return to_camel(field).replace("Mib", "MiB")


class Record(BaseModel):
    """Immutable, snake_case in Python and camelCase in JSON. Unknown keys are ignored, so formats can grow."""

    model_config = ConfigDict(
        alias_generator=_json_name,
        validate_by_name=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
        frozen=True,
    )

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


def added(*, default: Any = None, **constraints: Any) -> Any:
    """A field that release 1 lacks. It stays out of the JSON while it has its default.

    Release 1 refuses unknown keys in a spec, even null ones, and a stored attempt must keep its digest.
    """
    return Field(default=default, exclude_if=lambda value: value == default, **constraints)


def check_format_version(kind: str, found: object, newest: int) -> None:
    """Refuse a file from a later HetPipe before its fields are read."""
    if type(found) is not int or not 1 <= found <= newest:
        raise HetPipeError(
            f"this {kind} has format version {found!r}, and this HetPipe reads versions up to {newest}; "
            "upgrade HetPipe to open it"
        )
