"""Reads the YAML and JSON files that users bring, giving each value the meaning that kubectl gives it."""

import json
import os
import re
from collections import Counter
from typing import Any

import yaml

from hetpipe_core.errors import HetPipeError
from hetpipe_core.yaml_loader import MAX_DEPTH, KubectlLoader

MAX_BYTES = 512 * 2**20
"""Enough for the nodes and pods of a cluster with some 30,000 pods."""

_JSON_START = re.compile(r"\s*[{\[]")
_SPACE = re.compile(r"\s*")


def read_documents(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> list[Any]:
    """The file's non-empty documents, as dicts with text keys, lists and scalars. Any fault is a `HetPipeError`."""
    data = bytearray()
    try:
        with open(path, "rb") as file:  # may be a pipe, whose size is not known beforehand
            while len(data) <= max_bytes and (block := file.read(2**20)):
                data += block
    except OSError as error:
        raise HetPipeError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise HetPipeError(f"{path} is larger than the limit of {max_bytes:,} bytes; is it the right file?")
    try:
        text = data.decode(json.detect_encoding(bytes(data[:4])))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise HetPipeError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    return parse_documents(text, str(path))


def parse_documents(text: str, source: str) -> list[Any]:
    """Like `read_documents`, for text. `source` names it in errors."""
    text = text.replace("\n\ufeff", "\n")  # files joined by `cat` keep their byte order marks
    try:
        documents = _parse_json(text, source) if _JSON_START.match(text) else None
        return [item for item in documents or yaml.load_all(text, KubectlLoader) if item is not None]
    except yaml.MarkedYAMLError as error:
        raise HetPipeError(_explain(error, text, source)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        raise HetPipeError(f"{source}, line {line}: remove the control character U+{error.character:04X}") from None


def _parse_json(text: str, source: str) -> list[Any] | None:
    """One or more JSON values in a row, or None for other text, such as YAML that starts with a bracket."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise HetPipeError(f"{source}: the key {key!r} appears twice in one object; keep one")
        return mapping

    decoder, documents, position = json.JSONDecoder(object_pairs_hook=unique), [], 0
    try:
        while (space := _SPACE.match(text, position)) and space.end() < len(text):
            document, position = decoder.raw_decode(text, space.end())
            documents.append(document)
    except (ValueError, RecursionError):
        return None
    level = [document for document in documents if isinstance(document, dict | list)]
    for _ in range(MAX_DEPTH):
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for group in children for child in group if isinstance(child, dict | list)]
    if level:
        raise HetPipeError(f"{source}: values are nested more than {MAX_DEPTH} deep")
    return documents


def _explain(error: yaml.MarkedYAMLError, text: str, source: str) -> str:
    problem = " ".join(part for part in (error.problem, error.context) if part)
    if error.problem_mark is None:
        return f"{source}: {problem}"
    line = error.problem_mark.line
    lines = text.split("\n", line + 1)
    shown = "".join(lines[line : line + 1])
    if "\t" in shown[: len(shown) - len(shown.lstrip())]:
        problem = "YAML cannot be indented with tabs; use spaces"
    elif shown.startswith("```"):
        problem = "remove this Markdown fence, and the one that closes it"
    elif "\xa0" in "".join(lines[max(line - 1, 0) : line + 1]):
        problem += "; replace the no-break spaces (U+00A0) on this line or the one before with plain ones"
    return f"{source}, line {line + 1}: {problem}"
