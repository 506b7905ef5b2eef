"""A tracker's process. It reads a `TrackerSetup` and then rows from its input, and delivers them in batches."""

import json
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from queue import Queue
from typing import Any

from hetpipe.reporting.rows import Row, decode_row
from hetpipe.reporting.trackers.clients import CLIENTS, TrackerClient
from hetpipe.reporting.trackers.setup import TrackerSetup

BATCH_ROWS = 1000
FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 1.0, 60.0


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the job's last rows come after the signal that stops it
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # the libraries print
    lines = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # and may ask for a login
    setup = TrackerSetup.model_validate_json(lines.readline())
    Sender(setup, lambda answer: print(json.dumps(answer), file=answers)).run(lines)


class Sender:
    """Tries a failed delivery again for as long as the job runs, so a tracker that comes back gets what it missed."""

    def __init__(self, setup: TrackerSetup, answer: Callable[[dict[str, Any]], None]) -> None:
        self._setup, self._answer = setup, answer
        self._client: TrackerClient | None = None
        self._lines: Queue[bytes | None] = Queue(10 * BATCH_ROWS)
        self._input_ended = threading.Event()

    def run(self, lines: Iterator[bytes]) -> None:
        threading.Thread(target=self._read, args=(lines,), daemon=True).start()
        count, last_event = 0, None
        for batch in self._batches():
            rows = {index: row for index, line in enumerate(batch, count) if (row := decode_row(line))}
            self._deliver(rows)
            count += len(batch)
            self._answer({"rows": count})
            for row in rows.values():
                if row.get("event") in ("started", "resumed", "stopped", "finished", "patience", "failed"):
                    last_event = row["event"]
        if self._client is not None:
            self._client.close(last_event)

    def _read(self, lines: Iterator[bytes]) -> None:
        for line in lines:
            self._lines.put(line)
        self._input_ended.set()
        self._lines.put(None)

    def _batches(self) -> Iterator[list[bytes]]:
        batch: list[bytes] = []
        for line in iter(self._lines.get, None):
            batch.append(line)
            if len(batch) == BATCH_ROWS or self._lines.empty():
                yield batch
                batch = []
        if batch:
            yield batch

    def _deliver(self, rows: dict[int, Row]) -> None:
        pause = FIRST_RETRY_SECONDS
        while True:
            last_try = self._input_ended.is_set()
            try:
                self._client = self._client or CLIENTS[self._setup.tracker](self._setup)
                self._client.add(rows)
                return
            except Exception as error:
                if pause == FIRST_RETRY_SECONDS:
                    traceback.print_exc()
                self._answer({"error": " ".join(f"{type(error).__name__}: {error}".split())[:400].rstrip(".")})
            if last_try:
                sys.exit(1)
            self._input_ended.wait(pause)
            pause = min(2 * pause, LAST_RETRY_SECONDS)
