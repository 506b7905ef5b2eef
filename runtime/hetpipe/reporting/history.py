"""Keeps a job's `history.jsonl`, and passes its rows on to the trackers of `spec.report`."""

import json
from collections.abc import Callable
from itertools import islice

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.reporting.rows import HISTORY_FILE, Row, decode_row, encode_row, whole_lines
from hetpipe.reporting.settings import SPEC_FILE, settings_of
from hetpipe.reporting.trackers.group import TrackerGroup
from hetpipe_core.api.job import JobSpec


class HistoryLog:
    """Make it after `folder.resume_point`, and use it from one thread.

    `rows` is the count that the resumed checkpoint recorded. Later rows are of waves that will be trained again, so
    they are dropped. `warn` is called only from `add` and `close`, and may itself add a row.
    """

    def __init__(self, folder: OutputFolder, spec: JobSpec, job: str, rows: int, warn: Callable[[str], None]) -> None:
        self._folder = folder
        own = folder.read(HISTORY_FILE) or b""
        inherited = folder.read_parent(HISTORY_FILE) if rows else None
        content = inherited or own
        lengths = [len(line) for line in islice(whole_lines(content), rows)]
        kept = content[: sum(lengths)]
        if kept != own:
            folder.put(HISTORY_FILE, kept)
        folder.put(SPEC_FILE, json.dumps(settings_of(spec), indent=2).encode() + b"\n")
        self.rows = len(lengths)
        last = decode_row(kept[-lengths[-1] :]) if lengths else None
        self.samples = int(last["samples"]) if last else 0
        """Of the last row that was kept. It is past the checkpoint's if a loss had just set the job back."""
        self._trackers = TrackerGroup(folder, spec, job, kept, warn, resumed=bool(kept) and inherited is None)

    def add(self, row: Row) -> None:
        line = encode_row(row)
        self._folder.append(HISTORY_FILE, line)
        self.rows += 1
        self._trackers.send(line)

    def flush(self) -> None:
        """Make the rows so far durable."""
        self._folder.flush()
        self._trackers.upload()

    def close(self) -> None:
        """Give the trackers a bounded time for the rows that they still lack."""
        self._trackers.close()
        self.flush()
