"""Takes a job from its manifest to its results on this machine, and tells the user how it goes."""

import fcntl
import hashlib
import json
import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console

from hetpipe.checkpoint.files import writing
from hetpipe.checkpoint.folder import MODEL_FILE, check_owner, resume_candidates
from hetpipe.checkpoint.format import CheckpointState
from hetpipe.checkpoint.reader import Damaged, read_state
from hetpipe.launch.local.child import LOGS
from hetpipe.launch.local.display import Display
from hetpipe.launch.local.launcher import LocalAttempt, cards_of
from hetpipe.launch.local.planning import plan_locally
from hetpipe.launch.local.trace import write_trace
from hetpipe.reporting.terminal import print_plan
from hetpipe_core.api.job import Job
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome, Progress

INTERRUPT_SECONDS = 10
"""How long Ctrl-C waits for a checkpoint. SIGTERM waits for as long as it takes."""


def run_job(job: Job, out: Path, nodes: Path | None, profile: Path | None, trace: Path | None) -> int:
    """Returns the exit status."""
    spec = job.spec
    if nodes:
        spec = spec.model_copy(update={"devices": spec.devices.model_copy(update={"kind": "emulated"})})
    owner = hashlib.sha256(json.dumps([spec.task, spec.args], sort_keys=True).encode()).hexdigest()[:32]
    resume_dir = Path(spec.checkpoint.resume_from).resolve() if spec.checkpoint.resume_from else None
    check_owner(out, owner, resume_dir)
    console = Console()
    with _locked(out), tempfile.TemporaryDirectory() as timelines:
        earlier = _newest_state(resume_candidates(out, owner, resume_dir))
        with console.status("Measuring the model and planning"):
            plan = plan_locally(spec, out, nodes, profile, earlier.samples_per_step if earlier else None)
        if isinstance(plan, Outcome):
            return _report_failure(plan, out)
        print_plan(plan)
        console.print("\nResuming from a checkpoint." if earlier else "")
        fields = {"job": job.metadata.name, "namespace": job.metadata.namespace or "", "owner": owner}
        folders = {"resume_dir": resume_dir and str(resume_dir), "trace_dir": trace and timelines}
        attempt = LocalAttempt(spec, plan, out, cards_of(spec, plan), **fields, **folders)
        with attempt, Display(console) as display:
            outcome, stop_signal = _watch(attempt, display)
        if trace:
            write_trace(plan, Path(timelines), trace)
    if outcome is None or outcome.reason == "Stopped":
        saved = attempt.progress.checkpoint_samples
        print(
            f"Stopped. The same command resumes after {saved:,} samples." if saved else "Stopped before a checkpoint."
        )
        return 128 + (stop_signal or signal.SIGTERM)
    if outcome.reason != "Succeeded":
        return _report_failure(outcome, out)
    _report_success(attempt.progress, out)
    return 0


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        folder = os.open(out, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HetPipeError(f"another `hetpipe run` is using {out}; choose another --out") from None
        except OSError:
            pass  # some network file systems cannot lock a folder; the later run then takes it over
        yield
    finally:
        os.close(folder)


def _newest_state(checkpoints: list[Path]) -> CheckpointState | None:
    for path in checkpoints:
        try:
            return read_state(path)
        except Damaged:
            continue
    return None


def _watch(attempt: LocalAttempt, display: Display) -> tuple[Outcome | None, int | None]:
    """The outcome, unless the user would not wait for it, and the signal that stopped the job."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    asked_at = None
    while (outcome := attempt.poll(0.1)) is None:
        display.show(attempt.progress)
        if signals and asked_at is None:
            asked_at = time.monotonic()
            attempt.stop()
            display.say("Stopping after a checkpoint. Press Ctrl-C to stop without one.")
        late = asked_at is not None and signals[0] == signal.SIGINT and time.monotonic() > asked_at + INTERRUPT_SECONDS
        if late or signal.SIGINT in signals[1:]:
            break
    display.show(attempt.progress)
    return outcome, next(iter(signals), None)


def _report_failure(outcome: Outcome, out: Path) -> int:
    if outcome.traceback:
        print(f"hetpipe: {outcome.process} failed:\n{outcome.traceback}", end="", file=sys.stderr)
    elif outcome.reason == "Refused":
        print(f"hetpipe: {outcome.message}", file=sys.stderr)
    elif outcome.reason in ("Crashed", "Silent"):
        log = out / LOGS / f"{outcome.culprit or outcome.process}.log"
        print(f"hetpipe: {outcome.message}; its output is in {log}", file=sys.stderr)
    else:
        print(f"hetpipe: {outcome.process}: {outcome.message}", file=sys.stderr)
    return 1


def _report_success(progress: Progress, out: Path) -> None:
    print(f"Trained on {progress.samples:,} samples in {progress.seconds:,.1f} s. The model is {out / MODEL_FILE}")
