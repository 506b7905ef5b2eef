"""Turns a pydantic model into the structural schema that a CRD takes."""

from typing import Any

from pydantic import BaseModel

Schema = dict[str, Any]

_KEPT = {
    *("type", "format", "enum", "required", "minimum", "maximum", "minLength", "maxLength", "minItems", "maxItems"),
    "x-kubernetes-validations",
}
_EXCLUSIVE = {"exclusiveMinimum": "minimum", "exclusiveMaximum": "maximum"}
_CONVERTED = {"properties", "items", "additionalProperties", "description", "default", "title", *_EXCLUSIVE}


def structural_schema(model: type[BaseModel], defaults: bool) -> Schema:
    """With `defaults`, the API server fills them in, so that spelling one out later is no edit."""
    root = model.model_json_schema()
    return _convert(root, root.pop("$defs", {}), defaults)


def _convert(node: Schema, definitions: dict[str, Schema], defaults: bool) -> Schema:
    node = dict(node)
    if "anyOf" in node:  # only `X | None` has a structural form
        [only] = [option for option in node.pop("anyOf") if option != {"type": "null"}]
        node = only | node
    if "$ref" in node:
        node = definitions[node.pop("$ref").rpartition("/")[2]] | node
    if unknown := node.keys() - _KEPT - _CONVERTED:
        raise ValueError(f"the CRD would lose {sorted(unknown)} of {node.get('title')}; convert it in {__name__}")

    schema: Schema = {"description": " ".join(node["description"].split())} if "description" in node else {}
    schema |= {key: value for key, value in node.items() if key in _KEPT}
    if node["type"] == "integer":
        schema["format"] = "int64"
    for exclusive, bound in _EXCLUSIVE.items():
        if exclusive in node:
            schema |= {bound: node[exclusive], exclusive: True}
    if defaults and node.get("default") is not None:
        schema["default"] = {} if node["type"] == "object" else node["default"]
    if "items" in node:
        schema["items"] = _convert(node["items"], definitions, defaults)
    if "properties" in node:
        fields = node["properties"].items()
        schema["properties"] = {name: _convert(field, definitions, defaults) for name, field in fields}
    elif isinstance(node.get("additionalProperties"), dict):
        schema["additionalProperties"] = _convert(node["additionalProperties"], definitions, defaults)
    elif node["type"] == "object":
        schema["x-kubernetes-preserve-unknown-fields"] = True
    return schema
