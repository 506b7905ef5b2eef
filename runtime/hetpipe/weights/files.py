"""Finds tensors in safetensors files, and maps them one by one without reading them."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from hetpipe.weights.pages import map_bytes
from hetpipe_core.errors import HetPipeError

SINGLE_FILE = "model.safetensors"
INDEX_FILE = "model.safetensors.index.json"

DTYPES = {
    "BOOL": torch.bool,
    "U8": torch.uint8,
    "I8": torch.int8,
    "U16": torch.uint16,
    "I16": torch.int16,
    "U32": torch.uint32,
    "I32": torch.int32,
    "U64": torch.uint64,
    "I64": torch.int64,
    "F8_E4M3": torch.float8_e4m3fn,
    "F8_E4M3FNUZ": torch.float8_e4m3fnuz,
    "F8_E5M2": torch.float8_e5m2,
    "F8_E5M2FNUZ": torch.float8_e5m2fnuz,
    "F8_E8M0": torch.float8_e8m0fnu,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F32": torch.float32,
    "F64": torch.float64,
    "C64": torch.complex64,
}


@dataclass(frozen=True)
class FileTensor:
    """One tensor of a safetensors file."""

    path: Path
    key: str
    dtype: torch.dtype
    shape: torch.Size
    offset: int
    stamp: tuple[int, ...]
    """Tells whether the file is still the one whose header was read."""

    @property
    def nbytes(self) -> int:
        return self.shape.numel() * self.dtype.itemsize

    def is_current(self) -> bool:
        with suppress(OSError):
            return _stamp(self.path.stat()) == self.stamp
        return False

    def map(self) -> Tensor:
        """Each call gives a mapping of its own, so a write to one tensor never shows in another."""
        if not self.nbytes:
            return torch.empty(self.shape, dtype=self.dtype, device="cpu")
        try:
            with self.path.open("rb") as file:
                if _stamp(os.fstat(file.fileno())) != self.stamp:
                    raise HetPipeError(f"{self.path} was changed while it was in use")
                content = map_bytes(file.fileno(), self.offset, self.nbytes, torch.uint8)
        except OSError as error:
            raise HetPipeError(f"cannot read {self.path}: {error.strerror}") from None
        if self.offset % self.dtype.itemsize:  # early versions of safetensors did not align tensors
            content = content.clone()
        return content.view(self.dtype).view(self.shape).detach()


def read_header(path: Path) -> dict[str, FileTensor]:
    path = Path(path).absolute()
    try:
        with path.open("rb") as file, safe_open(path, "numpy"):  # the library checks the header against the file
            stamp = _stamp(os.fstat(file.fileno()))
            length = int.from_bytes(file.read(8), "little")
            header = json.loads(file.read(length))
    except OSError as error:
        raise HetPipeError(f"cannot read {path}: {error.strerror or error}") from None
    except SafetensorError as error:
        raise HetPipeError(f"{path} is not a whole safetensors file: {error}") from None
    header.pop("__metadata__", None)
    found = {}
    for key, entry in header.items():
        if entry["dtype"] not in DTYPES:
            raise HetPipeError(f"{path}: {key} has the type {entry['dtype']}, which HetPipe cannot read")
        offset = 8 + length + entry["data_offsets"][0]
        found[key] = FileTensor(path, key, DTYPES[entry["dtype"]], torch.Size(entry["shape"]), offset, stamp)
    return found


def map_file(path: Path) -> dict[str, Tensor]:
    """All tensors of a file, which may be larger than the machine's RAM."""
    return {key: tensor.map() for key, tensor in read_header(path).items()}


def read_headers(place: Path) -> dict[str, FileTensor]:
    """The tensors of a file, or of all the shards in a folder."""
    found: dict[str, FileTensor] = {}
    for path in _shards(place) if place.is_dir() else [place]:
        for key, tensor in read_header(path).items():
            if found.setdefault(key, tensor) is not tensor:
                raise HetPipeError(f"both {found[key].path} and {path} hold {key}; name one file")
    return found


def _shards(folder: Path) -> list[Path]:
    if (folder / SINGLE_FILE).exists():
        return [folder / SINGLE_FILE]
    if (index := folder / INDEX_FILE).exists():
        try:
            return sorted({folder / name for name in json.loads(index.read_bytes())["weight_map"].values()})
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise HetPipeError(f"{index} is not an index of shards: {error!r}") from None
    if paths := sorted(folder.glob("*.safetensors")):
        return paths
    raise HetPipeError(f"{folder} holds no .safetensors file")


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns
