"""Starts one tracker's process and feeds it rows, without ever waiting for it."""

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from queue import SimpleQueue

from hetpipe.reporting.trackers.setup import TrackerSetup

SENDER = "hetpipe.reporting.trackers.sender"
SILENT_SECONDS = 120.0
"""A tracker that has rows to take, and takes none for this long, is reported."""
MOST_WAITING_ROWS = 200_000
"""A tracker that falls this far behind is given up, so that its rows do not fill the server's memory."""


class TrackerFeed:
    """The process answers with lines of JSON: `{"rows": n}` once it has delivered n rows, or `{"error": text}`."""

    def __init__(self, setup: TrackerSetup, earlier: bytes) -> None:
        self._name = setup.tracker
        self._waiting: SimpleQueue[bytes | None] = SimpleQueue()
        self._waiting.put(setup.model_dump_json().encode() + b"\n")
        self._waiting.put(earlier)
        self._sent, self._delivered = earlier.count(b"\n"), 0
        self._answered_at = time.monotonic()
        self._trouble: str | None = None
        self._warned = self._ended = False
        # A new interpreter would put the working directory first on its path, and not know the rest of this one's.
        start = f"import sys; sys.path[:] = sys.argv[1:]; import {SENDER} as sender; sender.main()"
        command = [sys.executable, "-c", start, *map(os.fspath, sys.path)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        threading.Thread(target=self._write, daemon=True).start()

    def send(self, line: bytes) -> None:
        if self._ended:
            return
        if self._delivered == self._sent:
            self._answered_at = time.monotonic()
        elif time.monotonic() > self._answered_at + SILENT_SECONDS:
            self._note(f"has taken no row for {SILENT_SECONDS:.0f} s")
        self._sent += 1
        self._waiting.put(line)
        if self._process.poll() is not None:
            self._give_up(f"ended with status {self._process.returncode}")
        elif self._waiting.qsize() > MOST_WAITING_ROWS:
            self._give_up(f"fell {MOST_WAITING_ROWS:,} rows behind")

    def take_warning(self) -> str | None:
        """Gives the first trouble once, and nothing after it."""
        if self._warned or self._trouble is None:
            return None
        self._warned = True
        return f"the tracker {self._name} {self._trouble}. Training is not affected, and history.jsonl has every row."

    def end_input(self) -> None:
        self._ended = True
        self._waiting.put(None)

    def finish(self, deadline: float) -> None:
        try:
            status = self._process.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            self._give_up(f"did not finish in time, and lacks {self._sent - self._delivered:,} of the rows")
            return
        self._listener.join(1)
        if status:
            self._note(f"ended with status {status}")

    def _note(self, trouble: str) -> None:
        self._trouble = self._trouble or trouble

    def _give_up(self, trouble: str) -> None:
        self._note(trouble)
        self.end_input()
        self._process.kill()

    def _write(self) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError), self._process.stdin as pipe:
            for line in iter(self._waiting.get, None):
                pipe.write(line)
                pipe.flush()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as pipe:
            for line in pipe:
                try:
                    answer = json.loads(line)
                    if "error" in answer:
                        self._note(f"failed: {answer['error']}")
                    else:
                        self._delivered, self._answered_at = answer["rows"], time.monotonic()
                except (ValueError, TypeError, KeyError):
                    continue  # something printed while the interpreter started
        self._process.wait()
