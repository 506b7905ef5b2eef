"""`hetpipe fetch JOB DIR`: copies a job's output folder to this machine."""

import argparse
import hashlib
import json
import os
import sys
from contextlib import suppress
from pathlib import Path, PurePosixPath

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TransferSpeedColumn

from hetpipe.checkpoint.locations import locate
from hetpipe.checkpoint.names import BEST_MARK_FILE, CHECKPOINTS, MODEL_FILE, OWNER_FILE, STATE_FILE
from hetpipe.cli.cluster import add_cluster_arguments, connect
from hetpipe.cli.job_files import FolderFiles, JobFiles, add_volume_arguments, open_job_files
from hetpipe.cli.volume_reader import RIGHTS, Broken
from hetpipe.reporting.wording import printable
from hetpipe_core.errors import HetPipeError

_TRIES_WITHOUT_PROGRESS = 3


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="the job's name, or its output's URL; with --claim, its folder")
    parser.add_argument("directory", metavar="DIR", type=Path, help="where the files go")
    add_cluster_arguments(parser)
    parser.add_argument("--checkpoints", action="store_true", help="copy the checkpoints too")
    add_volume_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    directory = arguments.directory
    if "://" in arguments.job and not arguments.claim:
        names = _copy_folder(FolderFiles(locate(arguments.job)), directory, arguments.checkpoints)
    else:
        cluster = connect(arguments.context, arguments.namespace)
        with cluster.explaining(RIGHTS):
            job = None if arguments.claim else cluster.job(arguments.job)
        with open_job_files(cluster, job, arguments) as files:
            names = _copy_folder(files, directory, arguments.checkpoints)
        if job is not None and job["spec"]["output"].get("weights") == "trainable":
            print(f"{MODEL_FILE} holds only the trainable weights, as spec.output.weights asks", file=sys.stderr)
    print(f"Copied {len(names)} files to {directory}")
    if MODEL_FILE not in names:
        print(f"The job has no model yet; `hetpipe export {directory}` makes one", file=sys.stderr)
    if missing := _missing_sources(directory, names):
        print(
            f"The checkpoints take their frozen weights from {printable(', '.join(missing))}, which this machine "
            "lacks; tell `hetpipe export` where a copy is with --weights-from",
            file=sys.stderr,
        )
    return 0


def is_wanted(name: str, checkpoints: bool) -> bool:
    """The list comes from a user's image or bucket, so a name that would leave the directory is refused."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or "\\" in name or not path.parts:
        raise HetPipeError(f"the file {name!r} is listed, but is outside the job's folder; try another --image")
    hidden = any(part.startswith(".") for part in path.parts)
    return not hidden and name != OWNER_FILE and (checkpoints or path.parts[0] not in (CHECKPOINTS, BEST_MARK_FILE))


def _copy_folder(files: JobFiles, directory: Path, checkpoints: bool) -> list[str]:
    saved = any(name.startswith(f"{CHECKPOINTS}/") for name in files.sizes)
    if MODEL_FILE not in files.sizes and not (checkpoints and saved):
        advice = "wait for the job to succeed" + ", or copy its checkpoints with --checkpoints" * saved
        raise HetPipeError(f"{files.where} holds no {MODEL_FILE}; {advice}")
    names = [name for name in files.sizes if is_wanted(name, checkpoints)]
    columns = TextColumn("{task.description}", markup=False), BarColumn(), DownloadColumn(), TransferSpeedColumn()
    try:
        with Progress(*columns, console=Console(stderr=True), transient=True) as bars:
            for name in names:
                _copy_file(files, name, directory / name, bars)
    except OSError as error:
        raise HetPipeError(f"cannot write to {directory}: {error}") from None
    return names


def _copy_file(files: JobFiles, name: str, path: Path, bars: Progress) -> None:
    """Goes on where a broken stream ended. The file gets its name once it is known to be whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft, digest, stalls = path.with_name(f".{path.name}.partial"), hashlib.sha256(), 0
    bar = bars.add_task(path.name, total=files.sizes[name])
    try:
        with draft.open("wb") as file:
            while (start := file.tell()) < files.sizes[name]:
                failure = Broken(f"{name} is shorter than it was; run the command again")
                try:
                    for block in files.blocks(name, start):
                        digest.update(block)
                        bars.advance(bar, file.write(block))
                except Broken as error:
                    failure = error
                stalls = stalls + 1 if file.tell() == start else 0
                if stalls == _TRIES_WITHOUT_PROGRESS:
                    raise failure
        growing = path.suffix in (".jsonl", ".log") or "tfevents" in path.name  # a running job adds to these
        if not growing and not files.unchanged(name, digest.hexdigest()):
            raise HetPipeError(f"{name} changed while it was copied; run the command again")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
        bars.remove_task(bar)


def _missing_sources(directory: Path, names: list[str]) -> list[str]:
    """The files that the copied checkpoints refer to, and that are not on this machine."""
    sources = set()
    for name in names:
        if name.startswith(f"{CHECKPOINTS}/") and name.endswith(f"/{STATE_FILE}"):
            with suppress(ValueError, KeyError):  # `export` reports damage, and version 1 has no sources
                state = json.loads((directory / name).read_bytes())
                sources |= {source["file"] for source in state["sources"].values()}
    return sorted(file for file in sources if not os.path.isfile(file))
