"""Writes files on a disk so that a crash or a full disk leaves the old content whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hetpipe.checkpoint.names import DRAFT
from hetpipe.failures import Failure


@contextmanager
def writing(place: object) -> Iterator[None]:
    """Reports an error of the system as a failure of storage."""
    try:
        yield
    except OSError as error:
        raise Failure("Storage", f"cannot write to {place}: {error.strerror or error}") from None


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def new_draft(folder: Path) -> Path:
    """A name that no other writer has, so that two attempts never write into one file."""
    return folder / f"{DRAFT}{secrets.token_hex(6)}"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which then takes the place of `path`."""
    draft = new_draft(path.parent)
    with writing(path):
        try:
            draft.touch()
            mode = draft.stat().st_mode  # safetensors makes its files private; this follows the umask
            yield draft
            draft.chmod(mode)
            sync(draft)
            draft.replace(path)
            sync(path.parent)
        finally:
            draft.unlink(missing_ok=True)
