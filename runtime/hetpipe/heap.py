"""Tells the garbage collector and glibc what to do with freed memory. Another C library is left alone."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_NEVER = 2**30
_LARGEST_HEAP_BLOCK = 32 * 2**20


def return_free_memory(collect: bool = True) -> None:
    """glibc keeps freed blocks of up to 32 MiB for itself, and they would count against the pod."""
    if collect:
        gc.collect()
    _call("malloc_trim", 0)


@contextmanager
def free_memory_kept() -> Iterator[None]:
    """Otherwise each pass gives its pages back, and the next one faults them in again."""
    _call("mallopt", _MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
    _call("mallopt", _TRIM_THRESHOLD, 2**30)
    try:
        yield
    finally:
        _call("mallopt", _TRIM_THRESHOLD, 2 * _LARGEST_HEAP_BLOCK)  # where glibc's own tuning ends up
        _call("malloc_trim", 0)


@contextmanager
def full_collections_deferred() -> Iterator[None]:
    """Imports and models make many objects that stay, and each full garbage collection would walk them all again."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, _NEVER)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)


def _call(name: str, *arguments: int) -> None:
    if function := getattr(ctypes.CDLL(None), name, None):
        function(*arguments)
