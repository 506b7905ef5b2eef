"""`hetpipe logs JOB`: a job's story, and then its processes' output, from its pods or from its output folder."""

import argparse
import json
import os
import time
from contextlib import suppress

from hetpipe.checkpoint.locations import locate
from hetpipe.checkpoint.names import LOGS, SUMMARY_FILE
from hetpipe.cli.cluster import Connection, add_cluster_arguments, connect
from hetpipe.cli.job_files import FolderFiles, JobFiles, NothingKept, add_volume_arguments, open_job_files
from hetpipe.cli.pod_logs import LogPrinter, PodLogs
from hetpipe.reporting.rows import HISTORY_FILE
from hetpipe_core.errors import HetPipeError
from hetpipe_core.kube_api import TRANSIENT, Object

POLL_SECONDS = 2.0
_ENDS = ("finished", "stopped", "failed")
_RIGHTS = "the right to read jobs, events, pods and their logs in the namespace, as in the `view` role"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", metavar="JOB", help="a job's name, or an output folder as a path with a / in it or as a URL")
    add("-f", "--follow", action="store_true", help="go on until the job ends, through its restarts")
    add("--process", default="*", metavar="NAME", help="only this process, such as server-0 or 'stage-0-*'")
    add("--tail", type=_count, metavar="N", help="only the last N lines of each process")
    add("--stored", action="store_true", help="read the output folder, which has every attempt, even while pods run")
    add_cluster_arguments(parser)
    add_volume_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    printer = LogPrinter(arguments.process, arguments.tail)
    if "/" in arguments.job and not arguments.claim:
        _show_folder(arguments.job, printer, arguments.follow)
        return 0
    try:
        cluster = connect(arguments.context, arguments.namespace)
        if arguments.claim:
            with open_job_files(cluster, None, arguments) as files:
                FolderLogs(printer, with_story=True).show(files)
        else:
            with cluster.explaining(_RIGHTS):
                _show_job(cluster, printer, arguments)
    except HetPipeError as error:
        if os.path.isdir(arguments.job):
            raise HetPipeError(f"{error}. For the folder of that name, write ./{arguments.job}") from None
        raise
    return 0


class FolderLogs:
    """Prints the logs in an output folder, and on later calls what is new in them."""

    def __init__(self, printer: LogPrinter, with_story: bool) -> None:
        self._printer, self._with_story = printer, with_story
        self._read: dict[str, int] = {}
        self.last_event: str | None = None

    def show(self, files: JobFiles, growing: bool = False) -> None:
        if self._with_story and HISTORY_FILE in files.sizes:
            for line in self._new_lines(files, HISTORY_FILE, growing):
                with suppress(ValueError, KeyError, TypeError):  # most rows are no events
                    row = json.loads(line)
                    self.last_event = row["event"]
                    self._printer.story(f"At {row['samples']:,} samples: {row['event']}. {row.get('message') or ''}")
        for name in sorted(files.sizes):
            process = name.removeprefix(f"{LOGS}/").removesuffix(".log")
            if name == f"{LOGS}/{process}.log" and self._printer.wants(process):
                first = name not in self._read
                lines = self._new_lines(files, name, growing)
                for line in self._printer.last(lines) if first else lines:
                    self._printer.output(process, line)

    def _new_lines(self, files: JobFiles, name: str, growing: bool) -> list[bytes]:
        start = min(self._read.get(name, 0), files.sizes[name])
        text = b"".join(files.blocks(name, start)) if start < files.sizes[name] else b""
        if growing:
            text = text[: text.rfind(b"\n") + 1]
        self._read[name] = start + len(text)
        return text.removesuffix(b"\n").split(b"\n") if text else []


class Story:
    """Prints a job's events and its state, each once."""

    def __init__(self, cluster: Connection, printer: LogPrinter) -> None:
        self._cluster, self._printer = cluster, printer
        self._told: set[str] = set()
        self._state: tuple[str, str] | None = None

    def show(self, job: Object) -> None:
        about = f"involvedObject.uid={job['metadata']['uid']}"
        for event in sorted(self._cluster.api.items(self._cluster.at("events"), fieldSelector=about), key=_order):
            self._tell(event["metadata"]["uid"], f"{_time_of(event)} {event.get('reason')}: {event.get('message')}")
        status = job.get("status") or {}
        if cause := status.get("lastInterruption"):  # events last only for an hour
            ended = f"{cause['time']} Attempt {cause['attempt']} ended with {cause['reason']}: {cause['message']}"
            self._tell(f"attempt {cause['attempt']}", f"{ended}\n{cause.get('traceback') or ''}")
        state = status.get("phase", "Pending"), status.get("message", "")
        if state != self._state:
            self._state = state
            self._printer.story(f"{job['metadata']['name']} is {state[0]}. {state[1]}")

    def _tell(self, key: str, text: str) -> None:
        if key not in self._told:
            self._told.add(key)
            self._printer.story(text)


def _show_folder(place: str, printer: LogPrinter, follow: bool) -> None:
    """Following ends once the history says that the run has ended. A run of release 1 keeps no history."""
    folder, logs = locate(place), FolderLogs(printer, with_story=True)
    while True:
        files = FolderFiles(folder)
        if not any(name.startswith(f"{LOGS}/") or name == HISTORY_FILE for name in files.sizes):
            raise HetPipeError(f"there are no logs in {folder}; name a job's output folder")
        logs.show(files, growing=follow)
        if not follow:
            return
        follow = logs.last_event not in _ENDS if HISTORY_FILE in files.sizes else SUMMARY_FILE not in files.sizes
        time.sleep(POLL_SECONDS)


def _show_job(cluster: Connection, printer: LogPrinter, arguments: argparse.Namespace) -> None:
    job, story, pods = cluster.job(arguments.job), Story(cluster, printer), PodLogs(cluster, printer)
    story.show(job)
    follow = arguments.follow and not _has_ended(job)
    if not arguments.stored:
        pods.show(job, follow)
    if not pods.shown:
        try:
            with open_job_files(cluster, job, arguments) as files:
                FolderLogs(printer, with_story=False).show(files)
        except NothingKept as reason:
            printer.story(f"There are no stored logs: {reason}")
    while follow and not _has_ended(job):
        time.sleep(POLL_SECONDS)
        with suppress(*TRANSIENT):  # a job runs for days, and the API server may restart meanwhile
            job = cluster.job(arguments.job)
            pods.show(job, follow=True)
            story.show(job)
    pods.finish()


def _has_ended(job: Object) -> bool:
    return (job.get("status") or {}).get("phase") in ("Succeeded", "Failed")


def _time_of(event: Object) -> str:
    return str(event.get("lastTimestamp") or event.get("eventTime") or "")


def _order(event: Object) -> tuple[str, str]:
    """Times have whole seconds, so the order of writing decides among equal ones."""
    return _time_of(event), event["metadata"]["resourceVersion"].zfill(20)


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of lines")
    return int(text)
