"""Checks that pipelines on the card train as they should. Each yields its findings."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from hetpipe.gpu_check.bench import Bench, CheckResult
from hetpipe.gpu_check.tasks import has_bf16, small_gpt
from hetpipe_core.formats.plan import Plan

LARGEST_GAP = 1e-7
"""Between two runs in float64. One stale or missing gradient moves a weight a thousand times as far."""


def equality(bench: Bench) -> Iterator[CheckResult]:
    spec = bench.spec(small_gpt, 2, 2, args=gpt_args(bench, double=True), minibatches=16, plan=_pins(1, inFlight=2))
    plan = bench.plan(spec)
    trained = bench.train(spec, plan, delays=True)
    yield largest_gap(
        "two workers of two stages, against a plain loop", trained.weights, bench.train_plainly(spec, plan)
    )


def microbatches(bench: Bench) -> Iterator[CheckResult]:
    spec = bench.spec(small_gpt, 1, 3, args=gpt_args(bench, double=True), minibatches=8, plan=_pins(4))
    plan = bench.plan(spec)
    trained = bench.train(spec, plan, delays=True)
    yield largest_gap(
        "three stages and four parts, against a plain loop", trained.weights, bench.train_plainly(spec, plan)
    )


def recomputing(bench: Bench) -> Iterator[CheckResult]:
    model = gpt_args(bench, double=True, dropout=0.2)
    spec = bench.spec(small_gpt, 1, 2, args=model, minibatches=8, plan=_pins(1, inFlight=2, recompute=True))
    plan = bench.plan(spec)
    if not plan.stages[0].recompute:
        raise AssertionError("the plan does not recompute, although the job pins that")
    recomputed = bench.train(spec, plan, delays=True)
    kept = bench.train(spec, _keeping_activations(plan))
    yield largest_gap("with dropout, against kept activations", recomputed.weights, kept.weights)


def precision(bench: Bench) -> Iterator[CheckResult]:
    for kind in ("bf16", "fp16"):
        subject = f"{kind} under WSP: last held-out loss over first"
        if kind == "bf16" and not has_bf16():
            yield CheckResult(subject=subject, value="this card has no bf16", aim="below 0.8", met=None)
            continue
        sync = {"mode": "wsp", "waveLength": 4, "clockDistance": 1}
        fields = {"args": gpt_args(bench), "minibatches": 96, "precision": kind, "sync": sync}
        spec = bench.spec(small_gpt, 2, 2, **fields, plan=_pins(1, inFlight=2))
        first, *_, last = bench.train(spec, bench.plan(spec), delays=True).summary["evaluations"]
        ratio = last["evalLoss"] / first["evalLoss"]
        yield CheckResult(subject=subject, value=ratio, aim="below 0.8", met=ratio < 0.8)


def resuming(bench: Bench) -> Iterator[CheckResult]:
    out, model = bench.folder(), gpt_args(bench, double=True)
    half = bench.spec(small_gpt, 1, 2, args=model, minibatches=8, plan=_pins(1))
    bench.train(half, bench.plan(half), out)
    whole = bench.spec(small_gpt, 1, 3, args=model, minibatches=16, plan=_pins(1))
    plan = bench.plan(whole)
    resumed = bench.train(whole, plan, out)
    yield largest_gap("two stages, then three, against a plain loop", resumed.weights, bench.train_plainly(whole, plan))


def out_of_memory(bench: Bench) -> Iterator[CheckResult]:
    spec = bench.spec(small_gpt, 1, 2, args=gpt_args(bench, double=True, exhaust=True), minibatches=16, plan=_pins(1))
    reason = bench.attempt(spec, bench.plan(spec), bench.folder()).reason
    yield CheckResult(subject="the job's outcome", value=reason, aim="OutOfMemory", met=reason == "OutOfMemory")


def gpt_args(bench: Bench, **options: Any) -> dict[str, Any]:
    """On a card it is large enough for kernels and copies to overlap."""
    return {"width": 32, "length": 8, **options} if bench.small else {"width": 256, "length": 256, **options}


def _pins(parts: int, **others: Any) -> dict[str, Any]:
    return {"microbatches": parts, **others}


def _keeping_activations(plan: Plan) -> Plan:
    """The same cuts, since dropout's numbers depend on them."""
    (worker,) = plan.workers
    stages = [stage.model_copy(update={"recompute": False}) for stage in worker.stages]
    return plan.model_copy(update={"workers": [worker.model_copy(update={"stages": stages})]})


def largest_gap(subject: str, found: Mapping[str, Tensor], expected: Mapping[str, Tensor]) -> CheckResult:
    gaps = [float((found[name] - weight).abs().max().nan_to_num(1e9)) for name, weight in expected.items()]
    gap = max(gaps)
    return CheckResult(
        subject=f"{subject}: largest gap", value=gap, aim=f"below {LARGEST_GAP:g}", met=gap < LARGEST_GAP
    )
