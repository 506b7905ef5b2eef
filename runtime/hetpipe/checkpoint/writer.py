"""Writes one checkpoint, as its parts arrive."""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from torch import Tensor

from hetpipe.checkpoint.files import sync, writing
from hetpipe.checkpoint.format import CheckpointState
from hetpipe.checkpoint.locations import Location, write_bytes
from hetpipe.checkpoint.names import STATE_FILE, SUMS_FILE
from hetpipe.checkpoint.objects import Blocks
from hetpipe.checkpoint.tensor_files import TensorFile


class CheckpointWriter:
    """Fills one folder. A folder that is left unfinished is removed by a later attempt or checkpoint."""

    def __init__(self, path: Location, explaining: Callable[[], AbstractContextManager[None]] = nullcontext) -> None:
        """`explaining` surrounds each write, and may replace its error by the true cause."""
        self.path = path
        self._explaining = explaining
        self._numbers = itertools.count()
        self._sums: dict[str, str] = {}
        if isinstance(path, Path):
            with explaining(), writing(path.parent):
                path.parent.mkdir(exist_ok=True)
                path.mkdir()

    def add(self, tensors: dict[str, Tensor]) -> None:
        """Writes one part, straight from the tensors' memory. Several threads may call this at once."""
        part = TensorFile.of(tensors)
        self._write(f"part-{next(self._numbers):05d}.safetensors", part.size, part.blocks)

    def seal(self, state: CheckpointState, check: Callable[[], None] = lambda: None) -> None:
        """The sums make the checkpoint whole. The state is last among them, so a list that is cut short lacks it."""
        content = state.model_dump_json().encode()
        self._write(STATE_FILE, len(content), lambda: [content])
        names = sorted(self._sums, key=lambda name: (name == STATE_FILE, name))
        sums = "".join(f"{self._sums[name]}  {name}\n" for name in names)
        with self._explaining():
            write_bytes(self.path / SUMS_FILE, sums.encode(), check)

    def _write(self, name: str, size: int, content: Callable[[], Blocks]) -> None:
        def hashed() -> Iterator[bytes | memoryview]:
            digest = hashlib.sha256()
            for block in content():
                digest.update(block)
                yield block
            self._sums[name] = digest.hexdigest()

        path = self.path / name
        with self._explaining(), writing(self.path.parent):
            if isinstance(path, Path):
                with path.open("wb") as file:
                    file.writelines(hashed())
                sync(path)
            else:
                path.upload(size, hashed, lambda: None)
