"""Checks of speed, memory and kernels on models of real size. Each yields its findings."""

import importlib.util
from collections.abc import Callable, Iterator

import torch

from hetpipe.gpu_check import tasks
from hetpipe.gpu_check.bench import Bench, CheckResult
from hetpipe.gpu_check.probe import STEPS, Readings, read_folder
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import Plan

LOWEST_SPEED = 0.97
LARGEST_MEMORY_ERROR = 0.1
MOST_SYNCHRONISATIONS = 1
BYTES_PER_SAMPLE = 6 * 2**30
"""A batch has one sample for each of these that the card has, so that two stages fit on it together."""


def gpt2(bench: Bench) -> Iterator[CheckResult]:
    return _costs(bench, tasks.gpt2, ["transformers"])


def llama_lora(bench: Bench) -> Iterator[CheckResult]:
    return _costs(bench, tasks.llama_lora, ["transformers", "peft"])


def _costs(bench: Bench, task: Callable[..., Task], libraries: list[str]) -> Iterator[CheckResult]:
    if missing := [name for name in libraries if importlib.util.find_spec(name) is None]:
        raise HetPipeError(f"this check needs {' and '.join(missing)}; install the huggingface extra")
    whole = _spec(bench, task, stages=1)
    plan = bench.plan(whole)
    (plain,) = _readings(bench, whole, plan, bench.train_plainly)
    (alone,) = _readings(bench, whole, plan, bench.train)
    speed = plain.step_seconds / alone.step_seconds
    yield _judged(
        bench, "one stage: speed over a plain loop's", speed, f"{LOWEST_SPEED} or more", speed >= LOWEST_SPEED
    )
    yield from _stage_findings(bench, "one stage", alone, plain, plan, 0)

    cut = _spec(bench, task, stages=2)
    plan = bench.plan(cut)
    first, second = _readings(bench, cut, plan, bench.train)
    yield from _stage_findings(bench, "first of two stages", first, plain, plan, 0)
    yield from _stage_findings(bench, "second of two stages", second, plain, plan, 1)
    kernels = sorted({*first.attention, *second.attention})
    same = bool(kernels) and kernels == plain.attention
    yield CheckResult(
        subject="two stages: attention", value=", ".join(kernels), aim=", ".join(plain.attention), met=same
    )


def _spec(bench: Bench, task: Callable[..., Task], stages: int) -> JobSpec:
    precision, samples = "fp32", 4
    if not bench.small:
        precision = "bf16" if tasks.has_bf16() else "fp16"
        samples = min(8, max(1, torch.cuda.get_device_properties(bench.device).total_memory // BYTES_PER_SAMPLE))
    return bench.spec(
        task,
        1,
        stages,
        args={"small": bench.small},
        batchSize=samples,
        minibatches=STEPS,
        precision=precision,
        sync={"mode": "synchronous", "waveLength": 1},
        plan={"microbatches": min(stages, samples), "recompute": False},
        output={"claimName": "unused", "weights": "trainable"},
    )


def _readings(bench: Bench, spec: JobSpec, plan: Plan, train: Callable[[JobSpec, Plan], object]) -> list[Readings]:
    folder = bench.folder()
    train(spec.model_copy(update={"args": {**spec.args, "probe": str(folder)}}), plan)
    return read_folder(folder)


def _stage_findings(
    bench: Bench, name: str, found: Readings, plain: Readings, plan: Plan, index: int
) -> Iterator[CheckResult]:
    stage = plan.stages[index]
    planned = stage.ram_mib if bench.small else stage.memory_mib
    reserved = f", {found.reserved_mib:,.0f} reserved" if found.reserved_mib else ""
    ratio = found.peak_mib / planned
    subject = f"{name}: peak memory over planned ({found.peak_mib:,.0f} MiB{reserved})"
    yield _judged(bench, subject, ratio, f"within {LARGEST_MEMORY_ERROR:.0%}", abs(ratio - 1) <= LARGEST_MEMORY_ERROR)
    allowed = plain.synchronisations + MOST_SYNCHRONISATIONS
    subject = f"{name}: host synchronisations a minibatch (plain loop: {plain.synchronisations:g})"
    yield _judged(bench, subject, found.synchronisations, f"at most {allowed:g}", found.synchronisations <= allowed)


def _judged(bench: Bench, subject: str, value: float, aim: str, met: bool) -> CheckResult:
    """These aims are for a card, so on the CPU the figure is only shown."""
    return CheckResult(subject=subject, value=value, aim=aim, met=None if bench.small else met)
