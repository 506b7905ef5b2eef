"""Joins the stages' timelines into one file in the Trace Event format, which Perfetto opens."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hetpipe.checkpoint.files import replacing
from hetpipe_core.formats.attempt import stage_ids, stage_plan
from hetpipe_core.formats.plan import Plan


def write_trace(plan: Plan, timelines: Path, path: Path) -> None:
    with replacing(path) as draft, draft.open("w") as file:
        file.write('{"traceEvents": [')
        for index, event in enumerate(_events(plan, timelines)):
            file.write(f"{',' if index else ''}\n{json.dumps(event)}")
        file.write("\n]}\n")


def _events(plan: Plan, timelines: Path) -> Iterator[dict[str, Any]]:
    for number, me in enumerate(stage_ids(plan), start=max(plan.workers_by_number) + 2):
        stage = stage_plan(plan, me)
        track = {"pid": me.worker + 1, "tid": number}
        name = f"stage {me.stage}: {stage.product or plan.device_kind} on {stage.node}"
        yield {"ph": "M", "name": "process_name", **track, "args": {"name": f"worker {me.worker}"}}
        yield {"ph": "M", "name": "thread_name", **track, "args": {"name": name}}
        if (timeline := timelines / f"{me}.jsonl").exists():
            with timeline.open() as lines:
                yield from (json.loads(line) | track for line in lines if line.endswith("\n"))
