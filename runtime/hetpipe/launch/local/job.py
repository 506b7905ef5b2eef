"""Takes a job from its manifest to its results on this machine, and tells the user how it goes."""

import fcntl
import hashlib
import json
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console

from hetpipe.checkpoint.claim import check_owner
from hetpipe.checkpoint.files import writing
from hetpipe.checkpoint.folder import resume_candidates
from hetpipe.checkpoint.locations import Location, locate, write_bytes
from hetpipe.checkpoint.logs import bounded
from hetpipe.checkpoint.names import LOGS, MODEL_FILE
from hetpipe.launch.local.display import Display
from hetpipe.launch.local.planning import plan_locally
from hetpipe.launch.local.resuming import find_resume_point
from hetpipe.launch.local.stopping import StopRequests, checkpoint_patience
from hetpipe.launch.local.supervisor import Supervisor
from hetpipe.launch.local.trace import write_trace
from hetpipe.reporting.terminal import print_plan
from hetpipe.reporting.trackers.setup import check_trackers
from hetpipe_core.api.job import Job, JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome


def run_job(job: Job, out: str | Path, nodes: Path | None, profile: Path | None, trace: Path | None) -> int:
    """`out` is a path or a URL. Returns the exit status of a job that ends or is stopped, and raises if it fails."""
    spec, name = _local_spec(job.spec, emulated=nodes is not None), job.metadata.name
    if trace and not trace.resolve().parent.is_dir():
        raise HetPipeError(f"--trace: there is no folder {trace.parent}")
    folder = locate(out)
    local_folder = folder if isinstance(folder, Path) else Path("runs", f"{name}-{_digest(str(folder))[:8]}")
    owner = _digest([spec.task, spec.args])
    resume_dir = locate(spec.checkpoint.resume_from).resolve() if spec.checkpoint.resume_from else None
    check_owner(folder, owner, resume_dir)
    requests = StopRequests()
    with requests.guarding_output(), _locked(local_folder, folder), tempfile.TemporaryDirectory() as timelines:
        console = Console()
        earlier = find_resume_point(resume_candidates(folder, owner, resume_dir))
        with console.status("Measuring the model and planning"):
            planned = plan_locally(spec, local_folder, nodes, profile, earlier)
        if isinstance(planned, Outcome):
            raise HetPipeError(describe_failure(planned, local_folder))
        plan = planned.plan
        if planned.from_cache:
            print("The model is as in an earlier run, so it was not measured again.")
        print_plan(plan)
        print("\nResuming from a checkpoint." if earlier else "", flush=True)
        display = Display(console, plan.explanation.notes if plan.explanation else [])
        supervisor = Supervisor(
            spec,
            planned,
            local_folder,
            display.say,
            job=name,
            namespace=job.metadata.namespace or "",
            owner=owner,
            output_dir=str(folder.resolve()),
            resume_dir=resume_dir and str(resume_dir),
            trace_dir=trace and timelines,
        )
        with requests.catching_signals(), supervisor, display:
            outcome = _watch(supervisor, display, requests)
        if folder != local_folder:
            _upload_logs(local_folder, folder)
        if trace:
            write_trace(supervisor.plan_of_all_workers, Path(timelines), trace)
        progress, saved = supervisor.progress, supervisor.progress.checkpoint_samples
        resumes = f"The same command resumes after {saved:,} samples." if saved else None
        if outcome is None or outcome.reason == "Stopped":
            print(f"Stopped. {resumes}" if resumes else "Stopped before a checkpoint.")
            return 128 + (requests.first_signal or signal.SIGTERM)
        if outcome.reason != "Succeeded":
            if resumes and outcome.reason != "Storage":
                print(resumes)
            raise HetPipeError(describe_failure(outcome, local_folder))
        trained = f"Trained on {progress.samples:,} samples in {progress.seconds:,.1f} s."
        print(f"{trained} The model is {folder / MODEL_FILE}")
        return 0


def describe_failure(outcome: Outcome, local_folder: Path) -> str:
    traceback, message = outcome.traceback.rstrip(), outcome.message
    if traceback and outcome.reason == "Silent":  # the stack at which a stage hangs
        return f"{message}\n{traceback}"
    if traceback:
        return f"{outcome.process} failed:\n{traceback}" + ("" if message.strip() in traceback else f"\n{message}")
    if outcome.reason == "Refused":
        return message
    if outcome.reason in ("Crashed", "Silent"):
        return f"{message}; its output is in {local_folder / LOGS / f'{outcome.culprit or outcome.process}.log'}"
    return f"{outcome.process}: {message}"


def _local_spec(spec: JobSpec, emulated: bool) -> JobSpec:
    """Refuses what cannot work here, before any time goes into measuring the model."""
    check_trackers(spec)
    if emulated:
        return spec.model_copy(update={"devices": spec.devices.model_copy(update={"kind": "emulated"})})
    if spec.devices.kind == "gpu" and spec.network.backend == "nccl" and (spec.devices.stages_per_card or 1) > 1:
        raise HetPipeError("spec.devices.stagesPerCard needs spec.network.backend: gloo, as NCCL cannot share a card")
    return spec


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


@contextmanager
def _locked(local_folder: Path, folder: Location) -> Iterator[None]:
    with writing(local_folder):
        local_folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(local_folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HetPipeError(f"another `hetpipe run` is using {folder}; choose another --out") from None
        except OSError:
            pass  # some network file systems cannot lock a folder; the later run then takes it over
        yield
    finally:
        os.close(descriptor)


def _upload_logs(local_folder: Path, folder: Location) -> None:
    with suppress(HetPipeError, OSError):  # they stay in the local folder too
        for log in (local_folder / LOGS).glob("*.log"):
            write_bytes(folder / LOGS / log.name, bounded(log.read_bytes()))


def _watch(supervisor: Supervisor, display: Display, requests: StopRequests) -> Outcome | None:
    """The job's outcome, or None if the user would not wait for it."""
    patience, stopping = checkpoint_patience(supervisor.attempt.plan), False
    while (outcome := supervisor.poll(0.1)) is None and not requests.out_of_patience(patience):
        display.show(supervisor.progress)
        requests.check_output()
        if requests.first_signal and not stopping:
            stopping = True
            supervisor.stop()
            display.say("Stopping after a checkpoint. Press Ctrl-C to stop without one.")
    display.show(supervisor.progress)
    return outcome
