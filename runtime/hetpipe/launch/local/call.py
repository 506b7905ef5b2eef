"""`hetpipe.run`: trains a task from a script or a notebook.

The job runs under a new interpreter. So the caller's threads and CUDA context cannot harm it, the caller's script is
never imported again, and each call sees the files and the environment as they are then.
"""

import contextlib
import functools
import hashlib
import io
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic.alias_generators import to_camel

from hetpipe.checkpoint.names import MODEL_FILE, SUMMARY_FILE
from hetpipe.launch.digests import is_importable
from hetpipe.launch.local.called import IN_JOB_VARIABLE, Call
from hetpipe.launch.local.pickled import FILE_VARIABLE, pickle_task
from hetpipe.reporting.rows import HISTORY_FILE, Row, decode_row, whole_lines
from hetpipe.reporting.run_record import folder_reader
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.api.manifest import parse_spec
from hetpipe_core.errors import HetPipeError

PathLike = str | os.PathLike[str]
_VERBATIM_FIELDS = ("podTemplate", "serverPodTemplate")
_FIELDS_OF_LENGTH = {"epochs", "minibatches"}


@dataclass(frozen=True)
class Result:
    """What a finished job leaves."""

    summary: dict[str, Any]
    """`summary.json`"""
    history: list[Row] = field(repr=False)
    """The rows of `history.jsonl`."""
    weights: Path | str
    """`model.safetensors`: a path, or a URL if the output folder is in object storage."""


def run(
    task: Callable[..., Task] | Task | str,
    args: Mapping[str, Any] | None = None,
    *,
    out: PathLike | None = None,
    nodes: PathLike | None = None,
    profile: PathLike | None = None,
    trace: PathLike | None = None,
    **fields: Any,
) -> Result:
    """Train on this machine, as `hetpipe run` does, and return the results.

    `task` is a function that returns a `Task` and gets `args`, or its name as `module:function`, or a `Task`.
    `fields` are those of a job's spec in snake_case, such as `batch_size=32, sync={"mode": "synchronous"}`.
    `out`, `nodes`, `profile` and `trace` are the command's flags.

    A failure raises `HetPipeError` with the stage's traceback. An interrupt checkpoints before it is raised, and the
    same call then resumes.
    """
    if IN_JOB_VARIABLE in os.environ:
        raise HetPipeError(
            "hetpipe.run was called inside a job, whose processes import the task's module; "
            'put the call under `if __name__ == "__main__":`'
        )
    name = _name_of(task)
    spec = parse_spec({**_as_in_manifest(fields), "task": task if isinstance(task, str) else "module:function"})
    with tempfile.TemporaryDirectory(prefix="hetpipe-") as scratch:
        task_file = Path(scratch, "task.pickle")
        spec = spec.model_copy(update=_task_fields(task, dict(args or {}), name, task_file))
        folder = os.fspath(out or (spec.output and spec.output.url) or _default_folder(name, spec))
        call = Call(
            name=name.lower().replace("_", "-").strip("-") or "task",
            spec=spec,
            out=folder,
            files={"nodes": nodes, "profile": profile, "trace": trace},
            any_device="kind" not in spec.devices.model_fields_set,
            caller=os.getpid(),
        )
        _run_to_end(call, Path(scratch), {**os.environ, FILE_VARIABLE: str(task_file), IN_JOB_VARIABLE: "1"})
    read = folder_reader(folder)
    history = [row for line in whole_lines(read(HISTORY_FILE) or b"") if (row := decode_row(line))]
    weights = f"{folder.rstrip('/')}/{MODEL_FILE}" if "://" in folder else Path(folder, MODEL_FILE).resolve()
    return Result(json.loads(read(SUMMARY_FILE) or b"{}"), history, weights)


def _name_of(task: Any) -> str:
    if not (isinstance(task, Task | str) or callable(task)):
        raise HetPipeError(f"task must be a function that returns a hetpipe.Task, not {type(task).__name__}")
    name = task.rpartition(":")[2] if isinstance(task, str) else getattr(task, "__name__", "task")
    return re.sub(r"^\d+|\W", "", name, flags=re.ASCII)[:40] or "task"


def _as_in_manifest(value: Any) -> Any:
    if isinstance(value, Mapping):
        renamed = {to_camel(str(key)) if "_" in str(key) else str(key): item for key, item in value.items()}
        return {key: item if key in _VERBATIM_FIELDS else _as_in_manifest(item) for key, item in renamed.items()}
    if isinstance(value, list | tuple):
        return [_as_in_manifest(item) for item in value]
    if type(value).__module__ == "numpy":  # from a grid such as `np.logspace`
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _task_fields(task: Any, args: dict[str, Any], name: str, task_file: Path) -> dict[str, Any]:
    """The spec's `task` and `args`. An argument that JSON would change, such as a tuple, travels with the function."""
    plain = {key: _as_plain_number(value) for key, value in args.items() if _is_json(_as_plain_number(value))}
    bound = {key: value for key, value in args.items() if key not in plain}
    if isinstance(task, Task):
        if args:
            raise HetPipeError("args are for a function that returns a hetpipe.Task, and this task is already built")
        task = functools.partial(_identity, task)
    if isinstance(task, str):
        if bound:
            raise HetPipeError(f"args[{next(iter(bound))!r}] is not JSON, so give the task's function and not its name")
        return {"task": task, "args": plain}
    if not bound and isinstance(task, types.FunctionType) and is_importable(task):
        return {"task": f"{task.__module__}:{task.__qualname__}", "args": plain}
    return {"task": pickle_task(functools.partial(task, **bound) if bound else task, name, task_file), "args": plain}


def _identity(task: Task) -> Task:
    return task


def _as_plain_number(value: Any) -> Any:
    """NumPy's float64 is a float, and should show as one in reports."""
    return float(value) if isinstance(value, float) and type(value).__module__ == "numpy" else value


def _is_json(value: Any) -> bool:
    if type(value) is dict:
        return all(type(key) is str and _is_json(item) for key, item in value.items())
    if type(value) is list:
        return all(map(_is_json, value))
    return type(value) in (str, int, bool, type(None)) or (type(value) is float and abs(value) < float("inf"))


def _default_folder(name: str, spec: JobSpec) -> Path:
    """The same call finds it again, also with more epochs, and each call of a sweep gets its own."""
    settings = json.dumps(spec.model_dump(mode="json", exclude=_FIELDS_OF_LENGTH), sort_keys=True)
    return Path("runs", f"{name}-{hashlib.sha256(settings.encode()).hexdigest()[:8]}")


def _run_to_end(call: Call, scratch: Path, environment: dict[str, str]) -> None:
    """The first interrupt asks the job for a checkpoint, and the second ends it without one."""
    call.write(scratch)
    start = "import sys; sys.path[:] = sys.argv[2:]; from hetpipe.launch.local.called import main; main(sys.argv[1])"
    on_terminal = sys.stdout.isatty() and sys.stdout is sys.__stdout__
    if not on_terminal:
        environment.pop("FORCE_COLOR", None)  # a notebook's kernel sets it, but cannot redraw a bar
    sys.stdout.flush()
    process = subprocess.Popen(
        [sys.executable, "-u", "-c", start, scratch, *sys.path],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=None if on_terminal else subprocess.PIPE,
        stderr=None if on_terminal else subprocess.STDOUT,
        start_new_session=True,  # Ctrl-C and a notebook's interrupt signal the caller's whole process group
    )
    output = None if process.stdout is None else io.TextIOWrapper(process.stdout, errors="replace")
    with output or contextlib.nullcontext():
        try:
            _relay(process, output)
        except BaseException as error:
            process.terminate()
            try:
                if output is not None and isinstance(error, OSError):  # the caller's own output is closed
                    output.read()
                _relay(process, output)
            finally:
                process.kill()
                process.wait()
            raise
    if failure := Call.read_failure(scratch):
        raise HetPipeError(failure)
    if process.returncode in (128 + signal.SIGTERM, -signal.SIGTERM):
        raise HetPipeError("the job was stopped by SIGTERM; the same call resumes it")
    if process.returncode:
        raise HetPipeError(f"the job's launcher ended with status {process.returncode}")


def _relay(process: subprocess.Popen[bytes], output: io.TextIOWrapper | None) -> None:
    """A notebook shows only what passes through its own `sys.stdout`."""
    for line in output or ():
        print(line, end="", flush=True)
    process.wait()
