"""Finds the files that hold a checkpoint's frozen weights, where they were or where they have moved to."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from torch import Tensor, nn

from hetpipe.weights.absent import values_of
from hetpipe.weights.files import read_header
from hetpipe.weights.origins import origins_of
from hetpipe.weights.sources import read_source
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.weight_source import WeightSource


class MissingSource(HetPipeError):
    """A file that holds frozen weights is not on this machine."""


class SourceFiles:
    """Reads the weights that a checkpoint does not store."""

    def __init__(self, sources: Mapping[str, WeightSource], moved_to: Path | None) -> None:
        """`moved_to` is a safetensors file, or a folder with such files at any depth."""
        self._sources, self._moved_to = sources, moved_to
        if moved_to is not None and not moved_to.exists():
            raise HetPipeError(f"--weights-from: there is no {moved_to}")

    def check(self, names: Iterable[str]) -> None:
        lacking = [name for name in names if not self._candidates(self._sources[name])]
        if not lacking:
            return
        files = sorted({self._sources[name].file for name in lacking})
        listed = ", ".join(files[:3]) + (f" and {len(files) - 3} more" if len(files) > 3 else "")
        elsewhere = f", and {self._moved_to} does not hold them" if self._moved_to else ""
        raise MissingSource(
            f"frozen weights such as {lacking[0]} are not in the checkpoint but in {listed}, which cannot be found "
            f"here{elsewhere}. The checkpoint is whole: give `hetpipe export` their place with --weights-from, or "
            "leave them out with --weights trainable"
        )

    def read(self, name: str) -> Tensor:
        """From the first file whose tensor has the recorded hash."""
        source = self._sources[name]
        self.check([name])
        *others, last = (source.model_copy(update={"file": str(file)}) for file in self._candidates(source))
        for candidate in others:
            with suppress(HetPipeError):
                return _values(candidate)
        return _values(last)

    def _candidates(self, source: WeightSource) -> list[Path]:
        """Moved files are found by their keys, as a download cache gives files other names."""
        original = [Path(source.file)] if os.path.isfile(source.file) else []
        return self._moved_files.get(source.key, []) + original

    @cached_property
    def _moved_files(self) -> dict[str, list[Path]]:
        if self._moved_to is None:
            return {}
        files = sorted(self._moved_to.rglob("*.safetensors")) if self._moved_to.is_dir() else [self._moved_to]
        by_key: dict[str, list[Path]] = {}
        for file in files:
            with suppress(HetPipeError):
                for key in read_header(file):
                    by_key.setdefault(key, []).append(file)
        return by_key


def as_loaded(sources: Mapping[str, WeightSource], model: nn.Module) -> dict[str, WeightSource]:
    """A missing file gives way to the one from which `model` took that key. Reading it still checks the hash."""
    own = {name: origin.file for name, origin in origins_of(model).items() if origin.file}
    by_key = {entry.key: entry for entry in own.values()}
    found = dict(sources)
    for name, source in sources.items():
        if not os.path.isfile(source.file) and (entry := own.get(name) or by_key.get(source.key)):
            found[name] = source.model_copy(update={"file": str(entry.path)})
    return found


def _values(source: WeightSource) -> Tensor:
    return values_of(read_source(source))
