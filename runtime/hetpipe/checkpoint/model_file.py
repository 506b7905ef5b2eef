"""The model's weights in a checkpoint, as a file to be written. At most one part of the checkpoint is in memory."""

from collections.abc import Collection
from pathlib import Path

import torch
from torch import Tensor

from hetpipe.checkpoint.format import EMA, WEIGHTS
from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.checkpoint.source_files import SourceFiles
from hetpipe.checkpoint.tensor_files import TensorFile, TensorType


class ModelWeights:
    """Every name of the model's state_dict, in the model's types, whether it is stored or in a source file."""

    def __init__(self, saved: SavedCheckpoint, ema: bool = False, moved_to: Path | None = None) -> None:
        """With `ema`, a weight's moving average takes its place. `moved_to` is where the source files are now."""
        self._saved, state = saved, saved.state
        self._sources = SourceFiles(state.sources, moved_to)
        self._part_of = {key: part for part in saved.parts for key in part.types}
        self._cached: dict[str, Tensor] = {}
        self._keys = {name: WEIGHTS + name for name in saved.stored_types(WEIGHTS)}
        if ema:
            self._keys |= {name: EMA + name for name in saved.stored_types(EMA)}
        self._wanted = set(self._keys.values())

        self.types = {name: TensorType(each.shape, dtype_of(each.dtype)) for name, each in state.sources.items()}
        """By name, in the order in which they are read fastest. A tied weight appears once."""
        for key in filter(self._wanted.__contains__, self._part_of):
            name, stored = key.partition("/")[2], self._part_of[key].types[key]
            self.types[name] = stored._replace(dtype=dtype_of(state.dtypes[name])) if name in state.dtypes else stored

    def trainable(self) -> set[str]:
        """Version 1 does not record them, but has optimizer state for each."""
        state = self._saved.state
        return set(state.trainable or (name for worker in state.optimizers for name in worker)) & set(self.types)

    def file(self, names: Collection[str] | None = None) -> TensorFile:
        """With these weights, or all, under every name that they have. A missing source file is reported now."""
        chosen = [name for name in self.types if names is None or name in names]
        self._sources.check(name for name in chosen if name not in self._keys)
        aliases = self._saved.state.aliases
        further: dict[str, list[str]] = {}
        for alias, name in aliases.items():
            further.setdefault(name, []).append(alias)
        types = {each: self.types[name] for name in chosen for each in (name, *further.get(name, ()))}
        return TensorFile(types, lambda name: self.read(aliases.get(name, name)))

    def read(self, name: str) -> Tensor:
        """In the type in which it is stored."""
        if name not in self._keys:
            return self._sources.read(name)
        key = self._keys[name]
        if key not in self._cached:
            self._cached.clear()
            self._cached.update(self._part_of[key].read(self._wanted.__contains__))
        return self._cached[key]


def dtype_of(name: str) -> torch.dtype:
    """From a name such as torch.bfloat16."""
    dtype: torch.dtype = getattr(torch, name.removeprefix("torch."))
    return dtype
