"""The interpreter that `hetpipe.run` starts. It does what the `hetpipe run` command does."""

import os
import pickle
import signal
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from hetpipe.launch.local.fork_server import fork_context
from hetpipe_core.api.job import Job, JobSpec, Metadata
from hetpipe_core.errors import HetPipeError

IN_JOB_VARIABLE = "HETPIPE_IN_JOB"


@dataclass(frozen=True)
class Call:
    """The arguments of `hetpipe.run`. They pass through a private folder, and a failure comes back through it."""

    name: str
    spec: JobSpec
    out: str
    files: dict[str, str | os.PathLike[str] | None]
    """`nodes`, `profile` and `trace`."""
    any_device: bool
    """Whether the caller left `devices.kind` open."""
    caller: int
    """Its process id."""

    def write(self, scratch: Path) -> None:
        (scratch / "call.pickle").write_bytes(pickle.dumps(self))

    @staticmethod
    def read_failure(scratch: Path) -> str | None:
        path = scratch / "failure.txt"
        return path.read_text(encoding="utf-8") if path.exists() else None


def main(scratch: str) -> None:
    call: Call = pickle.loads(Path(scratch, "call.pickle").read_bytes())
    threading.Thread(target=_stop_without_caller, args=(call.caller,), daemon=True).start()
    fork_context()  # it imports torch while this process does

    import torch

    from hetpipe.launch.local.job import run_job

    spec, files = call.spec, {flag: Path(path) if path else None for flag, path in call.files.items()}
    if call.any_device and not files["nodes"] and not torch.cuda.device_count():
        print("This machine has no GPU, so the job trains on its CPU.")
        spec = spec.model_copy(update={"devices": spec.devices.model_copy(update={"kind": "cpu"})})
    job = Job(api_version="hetpipe.io/v1alpha1", kind="HetPipeJob", metadata=Metadata(name=call.name), spec=spec)
    try:
        sys.exit(run_job(job, call.out, **files))
    except HetPipeError as error:
        Path(scratch, "failure.txt").write_text(str(error), encoding="utf-8", errors="replace")
        sys.exit(1)


def _stop_without_caller(caller: int) -> None:
    """When the kernel is restarted or the script is killed, the job checkpoints and ends."""
    while os.getppid() == caller:
        time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGTERM)
