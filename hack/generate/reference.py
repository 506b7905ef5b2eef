"""docs/job.md, written from the CRD's own schema."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from string import Template

from hack.generate.crd import spec_schema, status_schema
from hack.generate.schema import Schema
from hetpipe_core import documents, yaml_loader
from hetpipe_core.api import manifest
from hetpipe_core.api.job import EDITABLE_ALWAYS, EDITABLE_UNTIL_FINISHED, EDITABLE_WHILE_SUSPENDED

_TYPES = {"string": "text", "integer": "integer", "number": "number", "boolean": "boolean", "object": "mapping"}


def reference_page() -> str:
    spec = spec_schema()
    sections = [_table(spec, nested=False)]
    for name, field in spec["properties"].items():
        if "properties" in field:
            sections += [f"### spec.{name}", field["description"], _table(field, nested=True)]
    status = [[f"`{path}`", _type(field), field["description"]] for path, field, _ in _fields(status_schema(), True)]
    return Template(Path(__file__).with_name("reference.md").read_text(encoding="utf-8")).substitute(
        spec="\n\n".join(sections),
        status=_markdown(["Field", "Type", "Meaning"], status),
        always=", ".join(f"`{name}`" for name in EDITABLE_ALWAYS),
        unfinished=", ".join(f"`{name}`" for name in EDITABLE_UNTIL_FINISHED),
        suspended=", ".join(f"`{name}`" for name in EDITABLE_WHILE_SUSPENDED),
        manifest_mib=manifest.MAX_MANIFEST_BYTES // 2**20,
        file_mib=documents.MAX_BYTES // 2**20,
        depth=yaml_loader.MAX_DEPTH,
        aliased_mb=yaml_loader.MAX_ALIASED // 10**6,
    )


def _fields(schema: Schema, nested: bool, prefix: str = "") -> Iterator[tuple[str, Schema, bool]]:
    """Each field's path, its schema, and whether it is required."""
    for name, field in schema.get("properties", {}).items():
        yield prefix + name, field, name in schema.get("required", ())
        if nested:
            yield from _fields(field.get("items", field), nested, f"{prefix}{name}{'[]' * ('items' in field)}.")


def _table(schema: Schema, nested: bool) -> str:
    rows = [
        [f"`{path}`", _type(field, path), "required" if required else _default(field), field["description"]]
        for path, field, required in _fields(schema, nested)
    ]
    return _markdown(["Field", "Type", "Default", "Meaning"], rows)


def _type(field: Schema, section: str | None = None) -> str:
    if "enum" in field:
        return ", ".join(f"`{value}`" for value in field["enum"])
    if "items" in field:
        return "list"
    if section and "properties" in field:
        return f"[section](#spec{section.lower()})"
    kind = "time" if field.get("format") == "date-time" else _TYPES[field["type"]]
    if "minimum" not in field:
        return kind
    lowest = f"{kind} {'>' if field.get('exclusiveMinimum') else '≥'} {field['minimum']:,}"
    below = "<" if field.get("exclusiveMaximum") else "≤"
    return f"{lowest}, {below} {field['maximum']:,}" if field.get("maximum", 2**24) < 2**24 else lowest


def _default(field: Schema) -> str:
    value = field.get("default", {})
    return "" if value == {} else f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)
