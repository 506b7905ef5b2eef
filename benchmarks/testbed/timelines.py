"""Reads the stages' timelines."""

import json
from collections import Counter
from pathlib import Path


def _spans(folder):
    """For each stage: names, beginnings and ends, in seconds."""
    for path in sorted(Path(folder).glob("*.jsonl")):
        if path.name == "history.jsonl":
            continue
        events = [json.loads(line) for line in path.read_text().splitlines(keepends=True) if line.endswith("\n")]
        yield [(event["name"], event["ts"] / 1e6, (event["ts"] + event["dur"]) / 1e6) for event in events]


def minibatches_done(folder, began, ended):
    """By a lone stage in this stretch."""
    (spans,) = _spans(folder)
    return sum(name == "backward" and began < end <= ended for name, _, end in spans)


def time_shares(folder, began, ended):
    """For each kind of span, each stage's share of its time in this stretch."""
    stages = []
    for spans in _spans(folder):
        stages.append(Counter())
        for name, start, end in spans:
            stages[-1][name] += max(0, min(end, ended) - max(start, began))
    names = sorted({name for seconds in stages for name in seconds})
    return {name: [round(seconds[name] / seconds.total(), 3) for seconds in stages] for name in names}
