"""Writes and reads safetensors files one tensor at a time. The library can only write all tensors at once.

A file is the length of its header in eight bytes, the header as JSON, and then each tensor's bytes.
"""

import json
import math
import struct
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from hetpipe.checkpoint.locations import Location
from hetpipe.weights.files import DTYPES, read_header
from hetpipe_core.errors import HetPipeError

_DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}
_LENGTH = struct.Struct("<Q")
_METADATA = "__metadata__"


class TensorType(NamedTuple):
    shape: list[int]
    dtype: torch.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class TensorFile:
    """The content of a file to be written. `get` is asked for each tensor only when its turn comes."""

    def __init__(self, types: Mapping[str, TensorType], get: Callable[[str], Tensor]) -> None:
        # The widest types come first, so that every tensor is aligned when the file is mapped.
        self.types = dict(sorted(types.items(), key=lambda item: -item[1].dtype.itemsize))
        self._get = get
        header: dict[str, object] = {_METADATA: {"format": "pt"}}
        end = 0
        for key, (shape, dtype) in self.types.items():
            if dtype not in _DTYPE_NAMES:
                raise HetPipeError(f"{key} is of type {dtype}, which a safetensors file cannot hold")
            start, end = end, end + types[key].nbytes
            header[key] = {"dtype": _DTYPE_NAMES[dtype], "shape": shape, "data_offsets": [start, end]}
        text = json.dumps(header, separators=(",", ":")).encode()
        text += b" " * (-len(text) % 8)
        self._header = _LENGTH.pack(len(text)) + text
        self.size = len(self._header) + end

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "TensorFile":
        types = {key: TensorType(list(tensor.shape), tensor.dtype) for key, tensor in tensors.items()}
        return cls(types, tensors.__getitem__)

    def blocks(self) -> Iterator[bytes | memoryview]:
        """A contiguous tensor on the CPU that has its declared type is not copied."""
        yield self._header
        for key, (shape, dtype) in self.types.items():
            tensor = self._get(key).detach()
            if list(tensor.shape) != shape:
                raise HetPipeError(f"{key} has shape {list(tensor.shape)}, and should have {shape}")
            if tensor.numel():
                flat = tensor.to("cpu", dtype).resolve_conj().resolve_neg().contiguous()
                yield flat.as_strided([flat.numel()], [1]).view(torch.uint8).numpy().data


class StoredTensors:
    """A file that exists. On a disk its tensors are mapped, and from object storage they are downloaded."""

    def __init__(self, path: Location) -> None:
        self._path = path
        (length,) = _LENGTH.unpack(self._read(0, _LENGTH.size))
        data_start = _LENGTH.size + length
        header = json.loads(self._read(_LENGTH.size, data_start))
        header.pop(_METADATA, None)
        entries = sorted(header.items(), key=lambda item: item[1]["data_offsets"])
        self.types = {key: TensorType(entry["shape"], DTYPES[entry["dtype"]]) for key, entry in entries}
        self._starts = {key: data_start + entry["data_offsets"][0] for key, entry in entries}

    def read(self, wanted: Callable[[str], bool]) -> Iterator[tuple[str, Tensor]]:
        keys = list(filter(wanted, self.types))
        if not keys:
            return
        if isinstance(self._path, Path):
            entries = read_header(self._path)
            yield from ((key, entries[key].map()) for key in keys)
            return
        # One request for all: a part is small or holds one tensor, and a request for each would be slow.
        first, end = self._starts[keys[0]], self._starts[keys[-1]] + self.types[keys[-1]].nbytes
        span = memoryview(self._read(first, end) if end > first else b"")
        for key in keys:
            kind, start = self.types[key], self._starts[key] - first
            tensor = torch.empty(kind.shape, dtype=kind.dtype)
            if kind.nbytes:
                tensor.view(-1).view(torch.uint8).numpy().data[:] = span[start : start + kind.nbytes]
            yield key, tensor

    def _read(self, start: int, end: int) -> bytes:
        try:
            if not isinstance(self._path, Path):
                return self._path.read_bytes(start, end)
            with self._path.open("rb") as file:
                file.seek(start)
                return file.read(end - start)
        except FileNotFoundError:
            raise HetPipeError(f"{self._path} was removed while it was read, perhaps by a job that runs") from None
