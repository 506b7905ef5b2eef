"""The rows of `history.jsonl`: their form in the file, and the curves that they feed.

Every row has `samples` and `seconds`. An event also has `event`, an evaluation has `metrics`, and the rest are waves.
"""

import json
import math
from collections.abc import Iterator
from typing import Any, Literal

HISTORY_FILE = "history.jsonl"
WAVE_VALUES = ("loss", "learningRate", "gradientNorm", "samplesPerSecond")

Row = dict[str, Any]


def encode_row(row: Row) -> bytes:
    """One line of strict JSON, in which NaN and infinity are null."""
    return json.dumps(_finite(row), separators=(",", ":")).encode() + b"\n"


def whole_lines(content: bytes) -> Iterator[bytes]:
    """The file's lines, but for a last one that is still being written or was cut off by a crash."""
    start = 0
    while end := content.find(b"\n", start) + 1:
        yield content[start:end]
        start = end


def decode_row(line: bytes) -> Row | None:
    """None if the line is not a row."""
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return row if isinstance(row, dict) and is_number(row.get("samples")) and is_number(row.get("seconds")) else None


def kind_of(row: Row) -> Literal["event", "evaluation", "wave"]:
    if "event" in row:
        return "event"
    return "evaluation" if "evalLoss" in row or "metrics" in row else "wave"


def scalars(row: Row) -> dict[str, float]:
    """The row's numbers by the name of their curve, such as `loss`, `time/data` or `metrics/accuracy`."""
    values = {name: row.get(name) for name in (*WAVE_VALUES, "evalLoss")}
    for group in ("metrics", "time"):
        if isinstance(row.get(group), dict):
            values |= {f"{group}/{name}": value for name, value in row[group].items()}
    return {name: float(value) for name, value in values.items() if value is not None and is_number(value)}


def is_number(value: Any) -> bool:
    """Whether it is a finite number that sums and scales can work with."""
    return type(value) in (int, float) and abs(value) < 1e200


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
