"""Files in the output folder that grow, such as `history.jsonl`."""

import os
import threading
from contextlib import suppress
from pathlib import Path

from hetpipe.checkpoint.claim import FolderClaim
from hetpipe.checkpoint.files import sync, writing
from hetpipe.checkpoint.locations import read_if_there, write_bytes
from hetpipe_core.errors import HetPipeError

UPLOAD_SECONDS = 15
UPLOAD_BYTES_PER_SECOND = 200_000
"""A long file is uploaded more rarely, so that repeating it costs about this much at most."""


class DiskAppender:
    """Appends at once, and syncs on `flush`."""

    def __init__(self, folder: Path, claim: FolderClaim) -> None:
        self._folder, self._claim = folder, claim
        self._unsynced: set[str] = set()
        self._lock = threading.Lock()

    def append(self, name: str, content: bytes) -> None:
        path = self._folder / name
        with self._lock, self._claim.explaining(), writing(path), path.open("ab", buffering=0) as file:
            # A later attempt replaces the file. As it is open already, a late row then goes to the old one.
            self._claim.check()
            length, rest = file.tell(), memoryview(content)
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                os.ftruncate(file.fileno(), length)  # a full disk leaves no half row
                raise
            self._unsynced.add(name)

    def holds(self, name: str) -> bool:
        return False

    def forget(self, name: str) -> None:
        """Nothing is held back, so a file can be replaced at any time."""

    def flush(self) -> None:
        with self._lock:
            names, self._unsynced = self._unsynced, set()
        for name in names:
            with self._claim.explaining(), writing(self._folder / name):
                sync(self._folder / name)


class ObjectAppender:
    """Collects what is appended, and now and then uploads the whole file from a thread. `append` never waits."""

    def __init__(self, claim: FolderClaim) -> None:
        self._claim = claim
        self._uploaded: dict[str, bytes] = {}
        self._pending: dict[str, bytearray] = {}
        self._timer: threading.Timer | None = None
        self._lock = threading.Lock()
        self._uploading = threading.Lock()

    def append(self, name: str, content: bytes) -> None:
        with self._lock:
            self._pending.setdefault(name, bytearray()).extend(content)
            if self._timer is None:
                size = len(self._uploaded.get(name, b""))
                self._timer = threading.Timer(max(UPLOAD_SECONDS, size / UPLOAD_BYTES_PER_SECOND), self._try_flush)
                self._timer.daemon = True
                self._timer.start()

    def holds(self, name: str) -> bool:
        return name in self._pending

    def forget(self, name: str) -> None:
        """Called before the file is replaced."""
        if not self.holds(name):
            return
        with self._uploading, self._lock:
            self._uploaded.pop(name, None)
            self._pending.pop(name, None)

    def flush(self) -> None:
        with self._uploading:
            with self._lock:
                additions = {name: bytes(content) for name, content in self._pending.items() if content}
            for name, addition in additions.items():
                path = self._claim.folder / name
                if name not in self._uploaded:
                    self._uploaded[name] = read_if_there(path) or b""
                content = self._uploaded[name] + addition
                write_bytes(path, content, self._claim.check)
                with self._lock:
                    self._uploaded[name] = content
                    del self._pending[name][: len(addition)]

    def _try_flush(self) -> None:
        with suppress(HetPipeError):  # the rows stay pending, and the next checkpoint reports a lasting failure
            self.flush()
        with self._lock:
            self._timer = None
