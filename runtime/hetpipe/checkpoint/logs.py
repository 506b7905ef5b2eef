"""Keeps the output of a job's processes under `logs/`, so that it outlives their pods."""

import threading
import time
from contextlib import suppress

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.names import LOGS
from hetpipe_core.errors import HetPipeError

HEAD_BYTES = 64 << 10
TAIL_BYTES = 448 << 10
GAP = b"[lines were left out here]\n"
STORE_SECONDS = 30
FLUSH_SECONDS = 10
"""How long an ending process waits for its logs to be stored."""


class ProcessLogs:
    """One file for each process name, continued by each attempt. Storing never holds up training, and never fails."""

    def __init__(self, folder: OutputFolder) -> None:
        self._folder = folder
        self._new: dict[str, bytes] = {}
        self._seen: set[str] = set()
        self._lock = threading.Lock()
        self._storing = threading.Lock()
        threading.Thread(target=self._store_forever, daemon=True).start()

    def add(self, process: str, text: str) -> None:
        with self._lock:
            if process not in self._seen:
                self._seen.add(process)
                began = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime())
                text = f"[attempt {self._folder.attempt.number}, {began}]\n{text}"
            self._new[process] = bounded(self._new.get(process, b"") + text.encode(errors="replace"))

    def flush(self) -> None:
        storing = threading.Thread(target=self._store, daemon=True)
        storing.start()
        storing.join(FLUSH_SECONDS)

    def _store_forever(self) -> None:
        while True:
            time.sleep(STORE_SECONDS)
            self._store()

    def _store(self) -> None:
        with self._storing, suppress(HetPipeError, OSError):
            for process in list(self._new):
                with self._lock:
                    text = self._new.pop(process)
                name = f"{LOGS}/{process}.log"
                try:
                    self._folder.put(name, bounded((self._folder.read(name) or b"") + text))
                except BaseException:
                    with self._lock:
                        self._new[process] = bounded(text + self._new.get(process, b""))
                    raise


def bounded(log: bytes) -> bytes:
    """A long log keeps its start, which shows the set-up, and its end, which shows what went wrong."""
    if len(log) <= HEAD_BYTES + len(GAP) + TAIL_BYTES:
        return log
    head, tail = log[:HEAD_BYTES].partition(GAP)[0], log[-TAIL_BYTES:]
    whole_head = head[: head.rfind(b"\n") + 1] or head
    whole_tail = tail.partition(b"\n")[2] or tail
    return whole_head + GAP + whole_tail
