"""Times what a push does on the device: copying to the host, encoding, and making matrices isotropic.

Each is timed on a tiny tensor, which gives the cost of a call, and on a large one, which gives a rate. So one profile
serves any merge rule, compression and number of fragments.
"""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from statistics import median

import torch
from torch import Tensor

from hetpipe.merging.codec import encode
from hetpipe.merging.isotropic import make_isotropic
from hetpipe.profiling.passes import stopwatch
from hetpipe_core.formats.profile import PushProfile
from hetpipe_core.wsp.merge import matrix_shape, reshaping_flops

TINY = 16, 32
SIDES_ON_A_CORE = 128, 512
SIDES_ON_A_CARD = 1024, 4096
"""The least and the most that the large matrix has. Between them, it is like the model's largest."""
TIMED_CALLS = 5


def push_cost(weights: Iterable[Tensor], device: torch.device, rest: float) -> PushProfile:
    """`rest` is slept before each call on the tiny tensor, as an emulated device sleeps before a push."""
    least, most = SIDES_ON_A_CORE if device.type == "cpu" else SIDES_ON_A_CARD
    largest = max(filter(None, (matrix_shape(weight.shape) for weight in weights)), key=math.prod, default=TINY)
    rows, columns = (min(max(side, least), most) for side in largest)
    tiny, large = torch.randn(TINY, device=device), torch.randn(rows, columns, device=device)
    on_host = torch.empty(large.shape, pin_memory=large.is_cuda)

    def call_and_bulk(work: Callable[[Tensor], object]) -> tuple[float, float]:
        warm_call = _seconds(work, tiny, 0.0)
        return _seconds(work, tiny, rest) if rest else warm_call, max(0.0, _seconds(work, large, 0.0) - warm_call)

    encode_call, encoding = call_and_bulk(lambda values: encode(values.flatten(), "int4"))
    reshape_call, reshaping = call_and_bulk(lambda values: make_isotropic([values]))
    return PushProfile(
        copy_byte_seconds=_seconds(partial(on_host.copy_, non_blocking=True), large, 0.0) / large.nbytes,
        encode_call_seconds=encode_call,
        encode_value_seconds=encoding / large.numel(),
        reshape_call_seconds=reshape_call,
        reshape_flop_seconds=reshaping / reshaping_flops(rows, columns, half=False),
    )


def _seconds(work: Callable[[Tensor], object], values: Tensor, rest: float) -> float:
    laps = []
    for _ in range(TIMED_CALLS):
        own = values.clone()
        time.sleep(rest)
        lap = stopwatch(values.device)
        work(own)
        laps.append(lap())
    return median(laps)
