"""Output folders and rows for tests that need no training."""

import secrets
from pathlib import Path

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.reporting.history import HistoryLog
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.formats.plan import Plan

V1 = Path(__file__).parents[2] / "fixtures/v1"


def open_history(out, rows=0, warn=print, resume_dir=None, **fields):
    """As server 0 does it, at the start of an attempt."""
    spec = JobSpec.model_validate({"task": "tasks:task", "batchSize": 4, "args": {"lr": 0.5}, **fields})
    attempt = Attempt(
        job="demo",
        owner="test",
        token=secrets.token_hex(8),
        spec=spec,
        plan=Plan.model_validate_json((V1 / "plan.json").read_bytes()),
        coordinator_host="127.0.0.1",
        join_seconds=10,
        output_dir=str(out),
        resume_dir=resume_dir and str(resume_dir),
    )
    folder = OutputFolder(attempt)
    folder.resume_point(warn)
    return HistoryLog(folder, spec, "demo", rows, warn)


def wave(samples, loss):
    return {"samples": samples, "seconds": samples / 100, "loss": loss, "time": {"compute": 0.75, "data": 0.25}}


def evaluation(samples, loss, **metrics):
    return {"samples": samples, "seconds": samples / 100, "evalLoss": loss, "metrics": metrics, "best": True}


def event(samples, name, message=""):
    return {"samples": samples, "seconds": samples / 100, "event": name, "message": message}


def add_all(history, rows):
    for row in rows:
        history.add(row)
    history.close()
