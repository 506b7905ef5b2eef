"""Reads what a job's output folder says about its training, whether it has ended or still runs."""

import json
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from hetpipe.checkpoint.locations import locate, read_if_there
from hetpipe.checkpoint.names import PLAN_FILE, SUMMARY_FILE
from hetpipe.reporting.rows import HISTORY_FILE, Row, decode_row, is_number, kind_of, scalars, whole_lines
from hetpipe.reporting.settings import SPEC_FILE, flat_settings
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import Plan, read_plan

STATES = {
    "started": "running, or cut off",
    "resumed": "running, or cut off",
    "stopped": "stopped",
    "finished": "finished",
    "patience": "ended early",
    "failed": "failed",
}


class Curve:
    """A value against both samples and seconds. Arrays keep a million points in 24 MB."""

    def __init__(self) -> None:
        self.samples, self.seconds, self.values = array("d"), array("d"), array("d")


@dataclass
class RunRecord:
    name: str
    state: str = "starting"
    samples: float = 0
    seconds: float = 0
    curves: dict[str, Curve] = field(default_factory=lambda: defaultdict(Curve))
    stage_seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By activity, summed over all stages and waves."""
    best: Row | None = None
    """The evaluation that the job counts as its best."""
    events: list[Row] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)
    plan: Plan | None = None
    notes: list[str] = field(default_factory=list)
    """What could not be read."""

    def add(self, row: Row) -> None:
        self.samples, self.seconds = row["samples"], row["seconds"]
        if kind_of(row) == "event":
            self.events.append(row)
            if (self.state, row["event"]) != (STATES["patience"], "finished"):
                self.state = STATES.get(str(row["event"]), self.state)
        elif row.get("best") is True:
            self.best = row
        for name, value in scalars(row).items():
            if name.startswith("time/"):
                self.stage_seconds[name.removeprefix("time/")] += max(value, 0)
            else:
                curve = self.curves[name]
                curve.samples.append(self.samples)
                curve.seconds.append(self.seconds)
                curve.values.append(value)

    def last(self, curve: str) -> float | None:
        return self.curves[curve].values[-1] if curve in self.curves else None


def folder_reader(folder: str) -> Callable[[str], bytes | None]:
    """Reads the files of a folder, which is a path or a URL. It gives None for one that is not there."""
    location = locate(folder)
    return lambda name: read_if_there(location / name)


def read_run(name: str, read: Callable[[str], bytes | None]) -> RunRecord | None:
    """`read` gives the content of one of the folder's files. None if no job wrote the folder."""
    run = RunRecord(name)
    history, summary, plan = read(HISTORY_FILE), read(SUMMARY_FILE), read(PLAN_FILE)
    if history is None and summary is None and plan is None:
        return None
    if history is not None:
        _add_history(run, history)
    elif summary is not None:
        run.state = STATES["finished"]
        run.notes.append(f"It has no {HISTORY_FILE}, so only its evaluations and its last loss are known.")
        for row in _summary_rows(_document(run, SUMMARY_FILE, summary)):
            if is_number(row.get("samples")) and is_number(row.get("seconds")):
                run.add(row)
    run.settings = dict(flat_settings(_document(run, SPEC_FILE, read(SPEC_FILE))))
    try:
        run.plan = read_plan(document) if (document := _document(run, PLAN_FILE, plan)) else None
    except (HetPipeError, ValidationError):
        run.notes.append("Its plan.json is damaged, or from a later HetPipe.")
    return run


def _add_history(run: RunRecord, history: bytes) -> None:
    damaged = 0
    for line in whole_lines(history):
        if row := decode_row(line):
            run.add(row)
        else:
            damaged += 1
    if damaged:
        run.notes.append(f"Lines of its {HISTORY_FILE} that are not rows were passed over: {damaged:,}.")


def _summary_rows(summary: dict[str, Any]) -> Iterator[Row]:
    if isinstance(evaluations := summary.get("evaluations"), list):
        yield from (evaluation for evaluation in evaluations if isinstance(evaluation, dict))
    yield {name: summary.get(name) for name in ("samples", "seconds", "loss", "samplesPerSecond")}


def _document(run: RunRecord, name: str, content: bytes | None) -> dict[str, Any]:
    try:
        document = {} if content is None else json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if isinstance(document, dict):
        return document
    run.notes.append(f"Its {name} is damaged.")
    return {}
