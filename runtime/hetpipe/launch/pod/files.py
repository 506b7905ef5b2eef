"""The fetch pod's side of `hetpipe fetch`. Its source is passed to `python -c`, so it imports only the standard
library and works in an image of any version."""

import contextlib
import hashlib
import json
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

IDLE_SECONDS = 600


def main(verb: str, *arguments: str) -> None:
    if verb == "idle":
        idle()
    elif verb == "list":
        print(json.dumps(sizes(Path(arguments[0]))))
    elif verb == "send":
        sys.stdout.buffer.writelines(blocks(arguments[0], int(arguments[1])))
    else:
        print(digest(arguments[0]))


def idle() -> None:
    """End once the client has gone quiet, so that one that was killed does not leave the volume mounted."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    _last_use().touch()
    while time.time() - _last_use().stat().st_mtime < IDLE_SECONDS:
        time.sleep(5)


def sizes(folder: Path) -> dict[str, int]:
    found = {}
    for path in sorted(folder.rglob("*")):
        with contextlib.suppress(FileNotFoundError):  # a running job prunes its checkpoints
            if path.is_file():
                found[path.relative_to(folder).as_posix()] = path.stat().st_size
    return found


def blocks(path: str, offset: int) -> Iterator[bytes]:
    with open(path, "rb") as file:
        file.seek(offset)
        while block := file.read(2**20):
            with contextlib.suppress(OSError):
                _last_use().touch()
            yield block


def digest(path: str) -> str:
    total = hashlib.sha256()
    for block in blocks(path, 0):
        total.update(block)
    return total.hexdigest()


def _last_use() -> Path:
    return Path(tempfile.gettempdir(), "hetpipe-fetch")


if __name__ == "__main__":
    main(*sys.argv[1:])
