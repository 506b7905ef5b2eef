"""Writes one checkpoint into a draft folder, as its parts arrive."""

import hashlib
import itertools
from pathlib import Path

import safetensors.torch
from torch import Tensor

from hetpipe.checkpoint.files import sync, writing
from hetpipe.checkpoint.format import STATE_FILE, SUMS_FILE, CheckpointState


class CheckpointWriter:
    def __init__(self, draft: Path) -> None:
        self._draft = draft
        self._numbers = itertools.count()
        self._sums: dict[str, str] = {}
        with writing(draft.parent):
            draft.mkdir(parents=True)

    def add(self, tensors: dict[str, Tensor]) -> None:
        """Several threads may call this at once."""
        self._write(f"part-{next(self._numbers):05d}.safetensors", safetensors.torch.save(tensors))

    def seal(self, state: CheckpointState) -> None:
        """The state comes last in the list of sums, so a list that is cut short anywhere lacks it."""
        self._write(STATE_FILE, state.model_dump_json().encode())
        self._write(SUMS_FILE, "".join(f"{digest}  {name}\n" for name, digest in self._sums.items()).encode())

    def move_to(self, path: Path) -> None:
        with writing(path.parent):
            sync(self._draft)
            self._draft.rename(path)
            sync(path.parent)

    def _write(self, name: str, content: bytes) -> None:
        """A draft that fails is left to the next attempt, which removes it."""
        with writing(self._draft.parent):
            (self._draft / name).write_bytes(content)
            sync(self._draft / name)
        self._sums[name] = hashlib.sha256(content).hexdigest()
