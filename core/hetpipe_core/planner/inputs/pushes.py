"""What pushes and pulls take of a stage's device and of a server's cores, under the job's merge rule."""

from functools import cache
from typing import NamedTuple

import numpy as np

from hetpipe_core.formats.plan import SyncPlan
from hetpipe_core.formats.profile import PushProfile
from hetpipe_core.gpus.specifications import Specification
from hetpipe_core.planner.inputs.sizes import Bytes, Sizes, running_sum
from hetpipe_core.wsp.merge import BATCH_VALUES, reshaping_flops, reshaping_group

HOST_LINK_BYTES_PER_SECOND = 12e9
"""Between a card and pinned host memory, as over PCIe 3.0 with 16 lanes."""
KERNEL_SECONDS = 1e-5
_KERNELS_TO_ENCODE, _KERNELS_TO_RESHAPE = 15, 55
_BYTES_TO_ENCODE = 60
"""What encoding reads and writes for each value."""
_ENCODE_CALLS_FOR_A_MATRIX = 0.25
"""Gathering a matrix and its vectors for a push, and updating them from a pull, take as long as this share of a call to
encode. Reshaping it takes as much again. Measured on a core."""
_SHARE_OF_PEAK = 0.5
"""Of a card's arithmetic, in large matrix products."""


class ServerCost(NamedTuple):
    """The CPU time in which a server takes a push in and sends a pull out."""

    value_seconds: float
    chunk_seconds: float


SERVER_COST = ServerCost(3.7e-9, 1.1e-3)
"""Measured by `benchmarks.exchange` with `int4`. Compression saves a server bytes, and little time for each value."""


def estimated_pushes(row: Specification, on_cpu: bool) -> PushProfile:
    """For a device on which they were not timed."""
    memory_speed, half = row.memory_gb_per_second * 1e9, row.tensor_tflops is not None
    tflops = (row.tensor_tflops or row.fp32_tflops) / (2 if half and "GeForce" in row.product else 1)
    more_flops = reshaping_flops(2, 4, half) / reshaping_flops(2, 4, half=False)
    return PushProfile(
        copy_byte_seconds=2 / memory_speed if on_cpu else 1 / HOST_LINK_BYTES_PER_SECOND,
        encode_call_seconds=_KERNELS_TO_ENCODE * KERNEL_SECONDS,
        encode_value_seconds=_BYTES_TO_ENCODE / memory_speed,
        reshape_call_seconds=_KERNELS_TO_RESHAPE * KERNEL_SECONDS,
        reshape_flop_seconds=more_flops / (_SHARE_OF_PEAK * tflops * 1e12),
    )


def slower_pushes(pushes: PushProfile, factor: float) -> PushProfile:
    return pushes.model_copy(update={name: seconds * factor for name, seconds in pushes})


class PushWork(NamedTuple):
    """What some layers' weights need for each wave."""

    values: float
    flops: float
    matrices: int
    groups: int
    """The matrices of a group are reshaped in one call, if they are in the same fragment."""


class PushModel:
    """Tells the time and the memory that a stage spends on a wave's pushes and pulls."""

    def __init__(self, sizes: Sizes, sync: SyncPlan) -> None:
        self._sizes = sizes
        self.reshapes, self.encodes = sync.merge == "isotropic", sync.compression != "none"
        reshaped = sizes.matrices if self.reshapes else [[] for _ in sizes.matrices]
        self._flops = running_sum(sum(reshaping_flops(*each, half=False) for each in found) for found in reshaped)
        self.largest_matrix = sizes.largest_matrix if self.reshapes else 0
        """In values. A fragment holds whole matrices if they are reshaped."""
        self._copies = 0 if sync.mode == "synchronous" else 3 + 2 * (self.reshapes or self.encodes) + self.encodes
        """How often a weight passes between the device and the host. A pull brings the old values and the new."""
        self._work = cache(self._find_work)

    def seconds(self, rates: PushProfile, start: int, end: int, fragments: int, chunks: int) -> float:
        """For one wave of the stage with these layers, in this many fragments and chunks."""
        work = self._work(start, end)
        seconds = work.values * self._sizes.value_bytes * self._copies * rates.copy_byte_seconds
        if self.encodes and work.values:
            seconds += chunks * rates.encode_call_seconds + work.values * rates.encode_value_seconds
        seconds += work.matrices * (1 + self.reshapes) * _ENCODE_CALLS_FOR_A_MATRIX * rates.encode_call_seconds
        calls = min(work.matrices, fragments * work.groups) if self.reshapes else 0
        return seconds + calls * rates.reshape_call_seconds + work.flops * rates.reshape_flop_seconds

    def temporary_bytes(self, largest_matrix: Bytes, largest_side: Bytes, trainable: Bytes) -> Bytes:
        """On the device, for a stage with these `StageBytes`. Small tensors are taken together, up to a limit."""
        value_bytes = self._sizes.value_bytes
        together = np.minimum(trainable / value_bytes, BATCH_VALUES)
        at_once = np.maximum(largest_matrix, together)
        values = 2 * at_once + together / 2
        if self.reshapes:  # as `reshaping_bytes`, for whole tables of stages
            values = values + np.maximum(2 * largest_matrix + 4 * largest_side**2, 7 * together)
        return values * value_bytes

    def _find_work(self, start: int, end: int) -> PushWork:
        matrices = [each for found in self._sizes.matrices[start:end] for each in found]
        values = self._sizes.offsets[end] - self._sizes.offsets[start]
        groups = {reshaping_group(*each) for each in set(matrices)}
        return PushWork(values, self._flops.item(end) - self._flops.item(start), len(matrices), len(groups))
