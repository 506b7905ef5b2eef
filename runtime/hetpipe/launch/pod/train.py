"""A training pod's command: `python -m hetpipe.process ATTEMPT_FILE NAME`."""

import gc
import json
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hetpipe.launch.pod.output import OutputCopy, ProgressLines
from hetpipe.launch.pod.termination import report
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome, read_attempt, stage_ids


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

    output = OutputCopy()  # before any library keeps a reference to the streams

    with _uncollected():
        from hetpipe.launch.process import Grants, run_process
        from hetpipe.lifecycle import Lifecycle

        if name in map(str, stage_ids(attempt.plan)):
            import torch._dynamo  # noqa: F401  # its optimizer would, but only after the wait for the other pods

    def report_and_forward(outcome: Outcome) -> None:
        report(outcome)
        output.finish()

    life = Lifecycle(name, report_and_forward, ProgressLines().show)
    output.forward_to(lambda: life.on_output)
    run_process(attempt, life, Grants())
    return 1


@contextmanager
def _uncollected() -> Iterator[None]:
    """For imports, which make many objects and little garbage. Later collections pass these objects over too."""
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


def _stop_early(name: str) -> None:
    report(Outcome(process=name, reason="Stopped", time=time.time()))
    sys.exit(0)
