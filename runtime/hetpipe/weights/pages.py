"""Tensors on memory pages that cost the process nothing: untouched ones, and those of a file."""

import bisect
import ctypes
import mmap
import os
import weakref
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_MAP_NORESERVE = 0x4000
"""Without it, Linux refuses a private mapping that is larger than the machine's RAM."""
_PRESENT, _SWAPPED = 0b100, 0b010
"""The top three bits of a private page's entry in /proc/self/pagemap. A file's page has the third one set."""

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


def hollow(like: Tensor) -> Tensor:
    """A CPU tensor of the same shape and type on pages that are never touched, and so take no memory."""
    if like.layout != torch.strided:
        return like.detach().cpu()
    if like.numel() == 0:
        return torch.empty(like.shape, dtype=like.dtype, device="cpu")
    return map_bytes(-1, 0, like.numel() * like.element_size(), like.dtype).view(like.shape).detach()


def map_bytes(descriptor: int, start: int, size: int, dtype: torch.dtype) -> Tensor:
    """Part of a file as a vector, or zeros for the descriptor -1. Writing to it never changes the file.

    Python's `mmap` would keep a descriptor open for each tensor, and a large model has thousands.
    """
    lead = start % mmap.PAGESIZE
    flags = mmap.MAP_PRIVATE | _MAP_NORESERVE | (mmap.MAP_ANONYMOUS if descriptor == -1 else 0)
    address = _libc.mmap(None, lead + size, mmap.PROT_READ | mmap.PROT_WRITE, flags, descriptor, start - lead)
    if address == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    pages = (ctypes.c_ubyte * size).from_address(address + lead)
    weakref.finalize(pages, _libc.munmap, address, lead + size).atexit = False
    return torch.frombuffer(pages, dtype=dtype)


class _Mapping(NamedTuple):
    start: int
    end: int
    offset: int
    path: str


class FileMappings:
    """The files that this process has mapped at the moment, by address. Empty where there is no /proc."""

    def __init__(self) -> None:
        self._mappings: list[_Mapping] = []
        with suppress(OSError):
            for line in Path("/proc/self/maps").read_bytes().splitlines():
                addresses, permissions, offset, _, inode, *path = os.fsdecode(line).split(maxsplit=5)
                if inode != "0" and path and permissions.endswith("p"):
                    start, end = (int(address, 16) for address in addresses.split("-"))
                    self._mappings.append(_Mapping(start, end, int(offset, 16), path[0]))

    def find(self, tensor: Tensor) -> tuple[Path, int] | None:
        """The file and the offset at which a plain tensor lies, unless the process has written to it."""
        if tensor.device.type != "cpu" or tensor.layout != torch.strided or not tensor.numel():
            return None
        address = tensor.data_ptr()
        index = bisect.bisect_right(self._mappings, address, key=lambda mapping: mapping.start) - 1
        if index < 0 or address >= (mapping := self._mappings[index]).end or _written(address, tensor.nbytes):
            return None
        return Path(mapping.path), mapping.offset + address - mapping.start


def _written(address: int, size: int) -> bool:
    """Whether writes have made private copies of a file's pages. The two ends may belong to other tensors."""
    first, end = -(-address // mmap.PAGESIZE), (address + size) // mmap.PAGESIZE
    with suppress(OSError), open("/proc/self/pagemap", "rb", buffering=0) as table:
        entries = os.pread(table.fileno(), 8 * max(end - first, 0), 8 * first)
        states = np.frombuffer(entries, dtype=np.uint64) >> np.uint64(61)
        return bool(((states == _PRESENT) | (states == _SWAPPED)).any())
    return False
