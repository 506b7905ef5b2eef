"""Prints the logs of a job's pods, each line under its process's name."""

import re
import threading
import time
from contextlib import suppress
from fnmatch import fnmatchcase

from hetpipe.cli.cluster import Connection
from hetpipe.reporting.wording import printable
from hetpipe_core.api.job import GROUP
from hetpipe_core.api.pod_template import MAIN_CONTAINER
from hetpipe_core.kube_api import TRANSIENT, ApiError, Object

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_LAST_LINES_SECONDS = 3


class LogPrinter:
    """Prints whole lines from any thread. A job's text cannot steer the terminal."""

    def __init__(self, processes: str, tail: int | None) -> None:
        self._pattern, self.tail = processes, tail
        self._lock = threading.Lock()

    def wants(self, process: str) -> bool:
        return fnmatchcase(process, self._pattern)

    def last(self, lines: list[bytes]) -> list[bytes]:
        return lines if self.tail is None else lines[max(0, len(lines) - self.tail) :]

    def story(self, text: str) -> None:
        for line in text.rstrip().split("\n"):
            self._print(line)

    def output(self, process: str, line: bytes) -> None:
        """Of a progress bar that redraws its line, the last state is shown."""
        text = line.decode(errors="replace").rstrip("\r\n").rpartition("\r")[2]
        self._print(f"{process:<9} | {_COLOUR.sub('', text)}")

    def _print(self, line: str) -> None:
        with self._lock:
            print(printable(line.expandtabs()), flush=True)


class PodLogs:
    """Reads each pod's log once, or follows it in a thread. A stream that breaks goes on after its last line."""

    def __init__(self, cluster: Connection, printer: LogPrinter) -> None:
        self._cluster, self._printer = cluster, printer
        self._followers: dict[str, threading.Thread] = {}
        self._last_times: dict[str, str] = {}
        self.shown = False
        """Whether any pod had a log."""

    def show(self, job: Object, follow: bool) -> None:
        selector = f"{GROUP}/job-uid={job['metadata']['uid']}"
        for pod in sorted(self._cluster.api.items(self._cluster.at("pods"), labelSelector=selector), key=_process_of):
            uid = pod["metadata"]["uid"]
            if pod["status"].get("phase") == "Pending" or not self._printer.wants(_process_of(pod)):
                continue
            self.shown = True
            if not follow:
                self._read(pod, {})
            elif uid not in self._followers or not self._followers[uid].is_alive():
                self._followers[uid] = threading.Thread(target=self._follow, args=(pod,), daemon=True)
                self._followers[uid].start()

    def finish(self) -> None:
        deadline = time.monotonic() + _LAST_LINES_SECONDS
        for follower in self._followers.values():
            follower.join(max(0, deadline - time.monotonic()))

    def _follow(self, pod: Object) -> None:
        with suppress(*TRANSIENT, BrokenPipeError):
            self._read(pod, {"follow": "true"})

    def _read(self, pod: Object, query: dict[str, str]) -> None:
        uid, process = pod["metadata"]["uid"], _process_of(pod)
        query |= {"container": MAIN_CONTAINER, "timestamps": "true"}
        printed_until = self._last_times.get(uid, "")
        if printed_until:
            query["sinceTime"] = printed_until
        elif self._printer.tail is not None:
            query["tailLines"] = str(self._printer.tail)
        containers = pod["status"].get("containerStatuses", ())
        if not printed_until and any(each["name"] == MAIN_CONTAINER and each["restartCount"] for each in containers):
            query["previous"] = "true"  # a server that was restarted only waits to be deleted
        try:
            for line in self._cluster.api.lines(self._cluster.at("pods", pod["metadata"]["name"]) + "/log", **query):
                stamp, _, text = line.partition(b" ")
                if stamp.decode(errors="replace") > printed_until:  # the kubelet gives all nine digits of a second
                    self._last_times[uid] = stamp.decode(errors="replace")
                    self._printer.output(process, text)
        except ApiError as error:
            if error.status in (401, 403):
                raise
            if "follow" not in query:
                self._printer.story(f"The log of {process} cannot be read: {error}")


def _process_of(pod: Object) -> str:
    return str(pod["metadata"]["labels"].get(f"{GROUP}/process") or pod["metadata"]["name"])
