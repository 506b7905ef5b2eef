"""A training pod's command: `python -m hetpipe.process ATTEMPT_FILE NAME`."""

import contextlib
import json
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import TERMINATION_BYTES, TERMINATION_LOG, Outcome, Progress, read_attempt

LOG_SECONDS = 10


def main(attempt_file: str, name: str) -> int:
    signal.signal(signal.SIGTERM, lambda *_: _stop_early(name))  # as process 1 of a container it has no default
    try:
        attempt = read_attempt(json.loads(Path(attempt_file).read_text()))
    except HetPipeError as error:
        report(Outcome(process=name, reason="Refused", message=str(error), time=time.time()))
        return 1
    if attempt.scratch_dir is not None:
        mark = Path(attempt.scratch_dir, f"{name}.started")
        if mark.exists():
            print(f"{name} has already run in this attempt; it waits to be deleted", flush=True)
            while True:
                time.sleep(0.5)
        mark.touch()

    from hetpipe.launch.process import Grants, run_process
    from hetpipe.lifecycle import Lifecycle

    run_process(attempt, Lifecycle(name, report, _progress_log()), Grants())
    return 1


def report(outcome: Outcome) -> None:
    print(f"{outcome.traceback}{outcome.process}: {outcome.reason}. {outcome.message}", file=sys.stderr, flush=True)
    with contextlib.suppress(OSError), open(TERMINATION_LOG, "r+b") as log:
        log.write(abridge(outcome))
        log.truncate()


def abridge(outcome: Outcome) -> bytes:
    """The outcome as JSON that fits a termination message: the start of its message and the end of its traceback."""
    room = TERMINATION_BYTES
    while len(text := outcome.model_dump_json().encode()) > TERMINATION_BYTES:
        room = room * 3 // 4
        progress = outcome.progress
        if progress is not None and room < 500:
            progress = progress.model_copy(update={"metrics": {}, "warnings": []})
        shorter = {"message": outcome.message[:room], "traceback": outcome.traceback[-room:], "progress": progress}
        outcome = outcome.model_copy(update=shorter)
    return text


def _stop_early(name: str) -> None:
    report(Outcome(process=name, reason="Stopped", time=time.time()))
    sys.exit(0)


def _progress_log() -> Callable[[Progress], None]:
    due = 0.0

    def log(progress: Progress) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + LOG_SECONDS
            print(progress.model_dump_json(exclude_defaults=True), flush=True)

    return log
