"""Builds plain values from YAML parser events, without recursion and within limits."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from hetpipe_core import yaml_scalars

MAX_DEPTH = 100
MAX_ALIASED = 4_000_000
"""What all of a file's aliases may expand to, in characters of text and 8 for each value."""

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TAG = "tag:yaml.org,2002:"
_TAGGED_TYPES = {f"{_TAG}int": int, f"{_TAG}float": float, f"{_TAG}bool": bool, f"{_TAG}null": type(None)}
_NO_KEY, _MERGE = object(), object()


@dataclass(slots=True)
class _Node:
    value: Any
    anchor: str | None
    size: int = 8
    height: int = 0
    key: Any = _NO_KEY
    """In a mapping, the key that waits for its value."""
    merged: frozenset[str] = field(default=frozenset())
    """Keys that came from `<<`, which the mapping may still set itself."""


def parse_yaml(text: str) -> Iterator[Any]:
    """Yield each document. Every fault is a `yaml.YAMLError`."""
    open_nodes: list[_Node] = []
    anchors: dict[str | None, _Node] = {}
    aliased = 0
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.ScalarEvent):
            is_key = bool(open_nodes) and open_nodes[-1].key is _NO_KEY and isinstance(open_nodes[-1].value, dict)
            node = _Node(_scalar(event, is_key), event.anchor, 8 + len(event.value))
        elif isinstance(event, yaml.CollectionStartEvent):
            if event.tag not in (None, "!", f"{_TAG}map", f"{_TAG}seq"):
                raise _fault(event, f"the tag {event.tag} is not supported; remove it")
            if len(open_nodes) >= MAX_DEPTH:
                raise _fault(event, f"values are nested more than {MAX_DEPTH} deep")
            open_nodes.append(_Node({} if isinstance(event, yaml.MappingStartEvent) else [], event.anchor, height=1))
            continue
        elif isinstance(event, yaml.CollectionEndEvent):
            node = open_nodes.pop()
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise _fault(event, f"*{event.anchor} names no finished anchor; put text that starts with * in quotes")
            node = anchors[event.anchor]
            aliased += node.size
            if aliased > MAX_ALIASED:
                raise _fault(event, f"aliases expand to more than {MAX_ALIASED // 10**6} MB; use fewer")
            if len(open_nodes) + node.height > MAX_DEPTH:
                raise _fault(event, f"values are nested more than {MAX_DEPTH} deep")
        else:
            anchors.clear()
            continue
        if node.anchor is not None:
            anchors[node.anchor] = node
        if open_nodes:
            _attach(open_nodes[-1], node, event)
        else:
            yield node.value


def _scalar(event: yaml.ScalarEvent, is_key: bool) -> object:
    if event.tag is None and not event.style:
        if event.value.startswith("\xa0") or event.value.endswith("\xa0") or ":\xa0" in event.value:
            raise _fault(event, "YAML would read a space here as part of the text")
        return _MERGE if is_key and event.value == "<<" else yaml_scalars.resolve(event.value)
    if event.tag in (None, "!", f"{_TAG}str"):
        return event.value
    value, wanted = yaml_scalars.resolve(event.value), _TAGGED_TYPES.get(event.tag or "")
    if wanted is float and type(value) is int:
        return float(value)
    if type(value) is not wanted:
        raise _fault(event, f"the tag {event.tag} is not supported for this value; remove it")
    return value


def _attach(parent: _Node, child: _Node, event: yaml.Event) -> None:
    parent.size += child.size
    parent.height = max(parent.height, child.height + 1)
    if isinstance(parent.value, list):
        parent.value.append(child.value)
    elif parent.key is _NO_KEY:
        parent.key = _new_key(parent, child.value, event)
    else:
        if parent.key is _MERGE:
            _merge(parent, child.value, event)
        else:
            parent.value[parent.key] = child.value
        parent.key = _NO_KEY


def _new_key(parent: _Node, value: Any, event: yaml.Event) -> object:
    if value is _MERGE:
        return value
    if value is None or isinstance(value, dict | list):
        raise _fault(event, "a key must be text; quote it, or fill in the template that this file still is")
    key = yaml_scalars.as_key(value)
    if key in parent.merged:
        parent.merged -= {key}
    elif key in parent.value:
        raise _fault(event, f"the key {key!r} appears twice; keep one")
    return key


def _merge(parent: _Node, value: Any, event: yaml.Event) -> None:
    sources = value if isinstance(value, list) else [value]
    if not all(isinstance(source, dict) for source in sources):
        raise _fault(event, "<< takes a mapping or a list of mappings")
    merged = {key: item for source in reversed(sources) for key, item in source.items()}
    if clash := merged.keys() & parent.value.keys():  # kubectl lets the merge win here, and the YAML standard the key
        raise _fault(event, f"<< sets {min(clash)!r} again; move << to the top of its mapping")
    parent.value.update(merged)
    parent.merged = parent.merged.union(merged)


def _fault(event: yaml.Event, problem: str) -> yaml.MarkedYAMLError:
    mark: Any = event.start_mark
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
