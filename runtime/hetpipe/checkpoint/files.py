"""Writes files so that a crash or a full disk leaves the old content whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError

from hetpipe.failures import Failure


@contextmanager
def writing(place: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise Failure("Storage", f"cannot write to {place}: {getattr(error, 'strerror', None) or error}") from None


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which then takes the place of `path`."""
    draft = path.with_name(f".{path.name}.partial")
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


def replace_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")
