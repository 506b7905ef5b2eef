"""The trackers of one job, as server 0 sees them."""

import json
import secrets
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.reporting.settings import settings_of
from hetpipe.reporting.trackers.feed import TrackerFeed
from hetpipe.reporting.trackers.setup import TrackerSetup, check_trackers
from hetpipe_core.api.job import JobSpec

RUN_FILE = "trackers.json"
CLOSE_SECONDS = 30.0


class TrackerGroup:
    """`earlier` holds the rows from before this attempt. `resumed` says that they are this job's, not a parent's."""

    def __init__(
        self,
        folder: OutputFolder,
        spec: JobSpec,
        job: str,
        earlier: bytes,
        warn: Callable[[str], None],
        resumed: bool,
    ) -> None:
        check_trackers(spec)
        self._folder, self._warn = folder, warn
        self._feeds: list[TrackerFeed] = []
        self._scratch: Path | None = None
        if not spec.report:
            return
        if folder.local_path is None:
            self._scratch = Path(tempfile.mkdtemp(prefix="hetpipe-trackers-"))
        run_id, reported = _stored_run(folder) if resumed else (None, [])
        run_id = run_id or secrets.token_hex(8)
        folder.put(RUN_FILE, json.dumps({"run": run_id, "trackers": spec.report}).encode())
        for name in dict.fromkeys(spec.report):
            setup = TrackerSetup(
                tracker=name,
                job=job,
                run_id=run_id,
                resumed_rows=earlier.count(b"\n") if name in reported else 0,
                folder=str(self._scratch or folder.local_path),
                config=settings_of(spec),
            )
            self._feeds.append(TrackerFeed(setup, earlier))

    def send(self, line: bytes) -> None:
        for feed in self._feeds:
            feed.send(line)
        self._warn_of_trouble()

    def upload(self) -> None:
        """Copy TensorBoard's files to an output folder that is on object storage."""
        if self._scratch is not None:
            for path in self._scratch.glob("tensorboard/*"):
                self._folder.put(f"tensorboard/{path.name}", path.read_bytes())

    def close(self) -> None:
        deadline = time.monotonic() + CLOSE_SECONDS
        for feed in self._feeds:
            feed.end_input()
        for feed in self._feeds:
            feed.finish(deadline)
        self._warn_of_trouble()

    def _warn_of_trouble(self) -> None:
        for feed in self._feeds:
            if warning := feed.take_warning():
                self._warn(warning)


def _stored_run(folder: OutputFolder) -> tuple[str | None, list[str]]:
    """The run's id, and the trackers to which the last attempt reported."""
    try:
        stored = json.loads(folder.read(RUN_FILE) or b"")
        return str(stored["run"]), list(stored["trackers"])
    except (ValueError, KeyError, TypeError):
        return None, []
