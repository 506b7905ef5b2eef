"""Measures memory: the tensors that some code allocates, and the private memory of the process."""

import resource
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch
from torch._C._profiler import ProfilerConfig, ProfilerState, _ExperimentalConfig

_POLL_SECONDS = 0.005


@dataclass
class Usage:
    """In bytes. It is complete when its `with` block ends."""

    peak: int = 0
    left: int = 0


@contextmanager
def allocations(device: torch.device) -> Iterator[Usage]:
    """Counts the tensors made on the device inside the block, the kernels' own temporary ones included."""
    usage = Usage()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        yield usage
        usage.peak = torch.cuda.max_memory_allocated(device) - before
        usage.left = torch.cuda.memory_allocated(device) - before
        return
    # Only a profiler hears from the CPU's allocator. The newer one writes two lines to stderr on each use.
    config = ProfilerConfig(ProfilerState.CPU, False, True, False, False, False, _ExperimentalConfig())
    torch._C._autograd._enable_profiler_legacy(config)
    try:
        yield usage
    finally:
        threads: Any = torch._C._autograd._disable_profiler_legacy()
    changes = (event.cpu_memory_usage() for events in threads for event in events if event.kind() == "memory_alloc")
    levels = [0, *accumulate(changes)]
    usage.peak, usage.left = max(levels), levels[-1]


def private_bytes() -> int:
    """The process's resident memory without pages of files, which the kernel can drop and processes share."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * sum(int(line.split()[1]) for line in lines if line.startswith(("RssAnon:", "RssShmem:")))


@contextmanager
def private_memory() -> Iterator[Usage]:
    """Polls `private_bytes`, because the kernel's own high-water mark counts mapped files too."""
    usage, done = Usage(peak=private_bytes()), threading.Event()

    def poll() -> None:
        while not done.wait(_POLL_SECONDS):
            usage.peak = max(usage.peak, private_bytes())

    thread = threading.Thread(target=poll, name="private-memory", daemon=True)
    thread.start()
    try:
        yield usage
    finally:
        done.set()
        thread.join()
        usage.left = private_bytes()
        usage.peak = max(usage.peak, usage.left)
