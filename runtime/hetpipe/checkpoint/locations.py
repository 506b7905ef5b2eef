"""Reads and writes files in the same way on a disk and in object storage."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from hetpipe.checkpoint.files import new_draft, replacing, sync
from hetpipe.checkpoint.objects import PATIENCE_SECONDS, Blocks, ObjectPath
from hetpipe_core.errors import HetPipeError

Location = Path | ObjectPath
_DISK_BLOCK_BYTES = 1 << 20
_OBJECT_BLOCK_BYTES = 16 << 20


def locate(text: str | Location, patience: float = PATIENCE_SECONDS) -> Location:
    """A path or a URL, as the user wrote it."""
    if not isinstance(text, str):
        return text
    scheme, separator, rest = text.partition("://")
    if not separator or not scheme.isalnum():
        return Path(text)
    if scheme == "file":
        return Path(rest)
    names = rest.rstrip("/").split("/")
    if {"", ".", ".."} & set(names) or "?" in rest:
        raise HetPipeError(f"{text} is not the URL of a folder; give one such as s3://bucket/demo")
    return ObjectPath(f"{scheme}://{'/'.join(names)}", patience)


def is_within(inner: Location, outer: Location) -> bool:
    return f"{inner.resolve()}/".startswith(f"{outer.resolve()}/")


def children(folder: Location) -> list[Location]:
    """Empty if there is no such folder."""
    try:
        return list(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def read_if_there(path: Location) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def read_blocks(path: Location, start: int = 0) -> Iterator[bytes]:
    if isinstance(path, Path):
        with path.open("rb") as file:
            file.seek(start)
            yield from iter(lambda: file.read(_DISK_BLOCK_BYTES), b"")
    else:
        size = path.size()
        for offset in range(start, size, _OBJECT_BLOCK_BYTES):
            yield path.read_bytes(offset, min(size, offset + _OBJECT_BLOCK_BYTES))


def write_whole(
    path: Location, size: int, content: Callable[[], Blocks], check: Callable[[], None] = lambda: None
) -> None:
    """The file appears whole or not at all, and only if `check` passes at the last moment.

    `content` is called again after an outage.
    """
    if isinstance(path, ObjectPath):
        path.upload(size, content, check)
        return
    with replacing(path) as draft:
        with draft.open("r+b") as file:
            file.writelines(content())
        sync(draft)  # which takes long, so it comes before the check
        check()


def write_bytes(path: Location, content: bytes, check: Callable[[], None] = lambda: None) -> None:
    write_whole(path, len(content), lambda: [content], check)


def remove_folder(folder: Location, first: str) -> None:
    """Nobody finds half of it: a disk's folder is renamed first, and in object storage the file `first` goes first."""
    if isinstance(folder, Path):
        with suppress(OSError):
            shutil.rmtree(folder.rename(new_draft(folder.parent)))
    else:
        for name in sorted(folder.file_sizes(), key=lambda name: name != first):
            (folder / name).unlink()
