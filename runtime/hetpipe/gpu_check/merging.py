"""Checks what the card does to a wave's steps before a push: reshaping and rounding."""

import time
from collections.abc import Iterator

import torch

from hetpipe.gpu_check.bench import Bench, CheckResult
from hetpipe.gpu_check.correctness import gpt_args, largest_gap
from hetpipe.gpu_check.tasks import small_gpt
from hetpipe.merging import codec
from hetpipe.merging.isotropic import make_isotropic

LARGEST_RESHAPING_ERROR = 0.15
LARGEST_CODE_SHARE = 1e-3
"""Of the bytes. A card may divide by multiplying, which now and then rounds a scale the other way."""


def merging(bench: Bench) -> Iterator[CheckResult]:
    yield from _rounding(bench)
    yield from _reshaping(bench)
    # With waves of one minibatch, no weight depends on when a merge arrives.
    sync = {"merge": "isotropic", "compression": "int4", "waveLength": 1}
    pins = {"microbatches": 1, "inFlight": 1}
    spec = bench.spec(small_gpt, 2, 2, args=gpt_args(bench, double=True), minibatches=16, sync=sync, plan=pins)
    plan = bench.plan(spec)
    delayed, prompt = (bench.train(spec, plan, delays=delays).weights for delays in (True, False))
    yield largest_gap("isotropic and int4 with delays, against none", delayed, prompt)


def _rounding(bench: Bench) -> Iterator[CheckResult]:
    values = torch.randn(100_003, generator=torch.Generator().manual_seed(0))
    for compression in ("int4", "int8"):
        unsent = values.to(bench.device, copy=True)
        encoded = codec.encode(unsent, compression).cpu()
        arrived = codec.add_decoded(torch.zeros_like(values), encoded, compression)
        lost = float((arrived + unsent.cpu() - values).abs().max())
        yield CheckResult(subject=f"{compression}: neither sent nor kept", value=lost, aim="0", met=lost == 0)
        share = float((encoded != codec.encode(values.clone(), compression)).float().mean())
        subject, aim = f"{compression}: share of bytes unlike the CPU's", f"below {LARGEST_CODE_SHARE:g}"
        yield CheckResult(subject=subject, value=share, aim=aim, met=share < LARGEST_CODE_SHARE)


def _reshaping(bench: Bench) -> Iterator[CheckResult]:
    """The matrix is built from its singular vectors, so the exact answer is known."""
    rows, columns = (64, 224) if bench.small else (4096, 14336)
    chance = torch.Generator(bench.device).manual_seed(0)
    left, right = (
        torch.linalg.qr(torch.randn(size, rows, generator=chance, device=bench.device)).Q for size in (rows, columns)
    )
    singular = torch.linspace(0.2, 1, rows, device=bench.device)
    step, exact = (left * singular) @ right.T, singular.mean() * left @ right.T
    make_isotropic([step.clone()])
    began = _now(bench)
    make_isotropic([step])
    seconds, error = _now(bench) - began, float((step - exact).norm() / exact.norm())
    subject, aim = f"reshaping {rows} by {columns}", f"below {LARGEST_RESHAPING_ERROR:g}"
    yield CheckResult(subject=f"{subject}: relative error", value=error, aim=aim, met=error < LARGEST_RESHAPING_ERROR)
    yield CheckResult(subject=f"{subject}: seconds", value=seconds, aim="", met=None)


def _now(bench: Bench) -> float:
    if not bench.small:
        torch.cuda.synchronize(bench.device)
    return time.monotonic()
