"""PyYAML's safe loader, with kubectl's meaning of unquoted words and with limits on nesting and aliases.

For kubectl `1e-3` is a number and `y` is true, while `12:30` and `2024-01-02` stay text.
"""

import math
import re
from typing import Any

import yaml
from yaml.composer import Composer

MAX_DEPTH = 100
MAX_ALIASED = 4_000_000
"""What all of a file's aliases may expand to, in characters of text and 8 for each value."""

_MEANINGS = {"~ null": None, "true yes y on": True, "false no n off": False, ".inf +.inf": math.inf, "-.inf": -math.inf}
_WORDS: dict[str, Any] = {"": None, ".nan": math.nan, ".NaN": math.nan, ".NAN": math.nan} | {
    spelling: value
    for words, value in _MEANINGS.items()
    for word in words.split()
    for spelling in (word, word.upper(), word.title())
}
_OCTAL = re.compile(r"[-+]?0[0-7]+")
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]+|0[oO][0-7]+|0[bB][01]+|0|[1-9][0-9]{0,19})")
_DECIMAL = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_TAGS = {"str": str, "int": int, "float": float, "bool": bool, "null": type(None), "seq": list, "map": dict}
_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def plain_scalar(word: str) -> Any:
    """The value of an unquoted word."""
    if word in _WORDS or word[0] not in "+-.0123456789":
        return _WORDS.get(word, word)
    digits = re.sub(r"(?<=[0-9])_(?=[0-9])" if word[0] == "." else "_", "", word)
    base = 8 if _OCTAL.fullmatch(digits) else 0
    if (base or _INTEGER.fullmatch(digits)) and -(2**63) <= (integer := int(digits, base)) < 2**64:
        return integer
    return float(digits) if _DECIMAL.fullmatch(digits) and math.isfinite(float(digits)) else word


class KubectlLoader(Composer, _SafeLoader):  # type: ignore[misc]
    """libyaml's own composer has no limit on depth, so PyYAML's takes its place. Each node becomes its value as soon
    as it is composed, because the nodes of a large cluster's pods would take gigabytes."""

    yaml_implicit_resolvers: Any = {}  # noqa: RUF012

    def __init__(self, text: str) -> None:
        _SafeLoader.__init__(self, text)
        Composer.__init__(self)
        self._depth = self._aliased = 0

    def construct_document(self, node: yaml.Node) -> Any:
        return node.value

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        if isinstance(event, yaml.AliasEvent):
            return self._alias(self.get_event())
        self.anchors.pop(event.anchor, None)  # kubectl lets an anchor be defined again
        self._check_depth(event, isinstance(event, yaml.CollectionStartEvent))
        self._depth += 1
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if isinstance(node, yaml.ScalarNode):
            vars(node).update(size=8 + len(node.value), height=0, merges=node.value == "<<" and not event.style)
            node.value = _scalar(event)
        else:
            listed = isinstance(node, yaml.SequenceNode)
            children = node.value if listed else [child for pair in node.value for child in pair]
            node.size, node.merges = 8 + sum(child.size for child in children), False
            node.height = 1 + max((child.height for child in children), default=0)
            node.value = [child.value for child in children] if listed else _mapping(node.value)
        if event.tag not in (None, "!") and type(node.value) is not _TAGS.get(_tag_name(event)):
            raise _fault(event, f"the tag {event.tag} is not supported for this value; remove it")
        return node

    def _alias(self, event: Any) -> Any:
        node: Any = self.anchors.get(event.anchor)
        if not hasattr(node, "size"):
            raise _fault(event, f"*{event.anchor} names no finished anchor; put text that starts with * in quotes")
        self._aliased += node.size
        if self._aliased > MAX_ALIASED:
            raise _fault(event, f"aliases expand to more than {MAX_ALIASED // 10**6} MB; use fewer")
        self._check_depth(event, node.height)
        return node

    def _check_depth(self, event: Any, height: int) -> None:
        if self._depth + height > MAX_DEPTH:
            raise _fault(event, f"values are nested more than {MAX_DEPTH} deep")


def _scalar(event: Any) -> Any:
    if _tag_name(event) in ("!", "str") or (event.style and not event.tag):
        return event.value
    if "\xa0" in event.value and re.search("^\xa0|\xa0$|:\xa0", event.value):
        raise _fault(event, "YAML would read a space here as part of the text")
    value = plain_scalar(event.value)
    return float(value) if _tag_name(event) == "float" and type(value) is int else value


def _mapping(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    own: dict[str, Any] = {}
    merged: dict[str, Any] = {}
    for key, item in pairs:
        if key.merges:
            sources = item.value if isinstance(item.value, list) else [item.value]
            if not all(isinstance(source, dict) for source in sources):
                raise _fault(key, "<< takes a mapping or a list of mappings")
            added = {name: value for source in reversed(sources) for name, value in source.items()}
            if clash := [name for name in added if name in own or name in merged]:  # kubectl and YAML disagree here
                raise _fault(key, f"<< sets {min(clash)!r} again; move << to the top of its mapping")
            merged |= added
            continue
        if key.value is None or isinstance(key.value, dict | list):
            raise _fault(key, "a key must be text; quote it, or fill in the template that this file still is")
        name = key.value if isinstance(key.value, str) else str(key.value).lower().removesuffix(".0")
        if name in own:
            raise _fault(key, f"the key {name!r} appears twice; keep one")
        own[name] = item.value
    return merged | own


def _tag_name(event: Any) -> str:
    return str(event.tag or "").removeprefix("tag:yaml.org,2002:")


def _fault(place: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=place.start_mark)
