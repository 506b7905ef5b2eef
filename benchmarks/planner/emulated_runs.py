"""Predicted speed against real runs on emulated GPUs."""

import dataclasses
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import torch

from benchmarks.planner.cases import cluster
from hetpipe.examples import byte_gpt
from hetpipe.launch.local.launcher import LocalAttempt
from hetpipe.launch.local.trace import write_trace
from hetpipe.profiling import measure_profile
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan
from hetpipe_core.formats.profile import CPU
from hetpipe_core.planner import make_plan

NODES = [("NVIDIA-TITAN-RTX", 24576, 2), ("NVIDIA-GeForce-RTX-2060", 6144, 1), ("Quadro-P4000", 8192, 1)]
SLOWDOWN = 8
TIMED_SECONDS = 11
"""At that slowdown, after the first wave."""
FEWEST_WAVES = 4
TURNS = 3
"""Each plan's row is the run with the median error."""
CASES_FOR_A_PROFILE = 3
"""The machine's speed moves from minute to minute, so the model is profiled again after this many runs."""
CASES: dict[str, dict[str, Any]] = {
    "one card": {"devices": {"max": 1}, "minibatches": 32},
    "auto": {"minibatches": 96},
    "equal batches": {"plan": {"workers": 4, "batchBySpeed": False}, "minibatches": 64},
    "node partition": {"plan": {"policy": "nodePartition"}, "minibatches": 96},
    "two pipelines": {"plan": {"workers": 2, "stagesPerWorker": 2}, "minibatches": 96},
    "one pipeline": {"plan": {"workers": 1, "stagesPerWorker": 4}, "minibatches": 96},
    "a starved pipeline": {"plan": {"workers": 1, "stagesPerWorker": 3, "inFlight": 1}, "minibatches": 32},
    "recomputing": {"plan": {"workers": 1, "stagesPerWorker": 3, "recompute": True}, "minibatches": 64},
    "synchronous": {
        "plan": {"workers": 2, "stagesPerWorker": 2},
        "sync": {"mode": "synchronous", "waveLength": 4},
        "minibatches": 64,
    },
}


class Run(NamedTuple):
    error: float
    passes: float
    reached: float
    plan: Plan


def task() -> Task:
    return dataclasses.replace(byte_gpt.task(), eval_data=None)


def spec_of(name: str, slowdown: float) -> JobSpec:
    devices = {"kind": "emulated", "slowdown": slowdown, **CASES[name].get("devices", {})}
    return JobSpec.model_validate({"task": f"{__name__}:task", "batchSize": 16, **CASES[name], "devices": devices})


def traced_run(spec: JobSpec, plan: Plan, seconds: float) -> list[dict[str, Any]]:
    """The trace of the job's first wave, and of the waves in this many seconds after it."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, end, per_wave = Path(scratch), None, plan.sync.samples_per_wave
        with LocalAttempt(spec, plan, folder, job="benchmark", owner="benchmark", trace_dir=scratch) as attempt:
            while not (outcome := attempt.poll(0.25)):
                if end is None and attempt.progress.samples >= per_wave:
                    end = time.monotonic() + seconds
                if end and time.monotonic() > end and attempt.progress.samples > FEWEST_WAVES * per_wave:
                    break
        if outcome and outcome.reason != "Succeeded":
            raise RuntimeError(f"{outcome.process}: {outcome.message}")
        write_trace(plan, folder, folder / "trace.json")
        events: list[dict[str, Any]] = json.loads((folder / "trace.json").read_text())["traceEvents"]
    return events


def steady(plan: Plan, events: list[dict[str, Any]]) -> tuple[float, float]:
    """From the end of the first wave to that of the last one that all stages ended: the samples a second, and the
    passes' time over the plan's."""
    length, updates = plan.sync.wave_length, [event for event in events if event["name"] == "update"]
    last_minibatches = {event["tid"]: event["args"]["minibatch"] for event in updates}
    waves = min(last_minibatches.values()) // length
    began, ended = (
        max(event["ts"] + event["dur"] for event in updates if event["args"]["minibatch"] == wave * length) / 1e6
        for wave in (1, waves)
    )
    passes = [
        event
        for event in events
        if event["name"] in ("forward", "backward", "update") and 1 < event["args"]["minibatch"] / length <= waves
    ]
    forecasts = [stage.forecast for stage in plan.stages if stage.forecast]
    planned = (waves - 1) * length * sum(f.forward_seconds + f.backward_seconds for f in forecasts)
    return (waves - 1) * plan.sync.samples_per_wave / (ended - began), sum(e["dur"] for e in passes) / 1e6 / planned


def report(slowdown: float = SLOWDOWN) -> Iterator[str]:
    runs: dict[str, list[Run]] = {name: [] for name in CASES}
    for index, name in enumerate([*CASES] * TURNS):
        spec = spec_of(name, slowdown)
        if index % CASES_FOR_A_PROFILE == 0:
            profile = measure_profile(spec, torch.device("cpu"), CPU)
        plan = make_plan(spec, cluster(NODES), profile)
        reached, passes = steady(plan, traced_run(spec, plan, TIMED_SECONDS * slowdown / SLOWDOWN))
        runs[name].append(Run(plan.samples_per_second / reached - 1, passes - 1, reached, plan))

    columns = (
        "Stages of each worker | In flight | Wave | Predicted samples/s | Emulated | Error | Passes | Errors' range"
    )
    yield f"| Plan | {columns} |"
    yield "| --- " * 9 + "|"
    errors = []
    for name, own in runs.items():
        own.sort(key=lambda run: run.error)
        error, passes, reached, plan = own[TURNS // 2]
        errors.append(abs(error))
        yield (
            f"| {name} | {', '.join(str(len(worker.stages)) for worker in plan.workers)} | {plan.in_flight} "
            f"| {plan.sync.wave_length} | {plan.samples_per_second:.1f} | {reached:.1f} | {error:+.1%} "
            f"| {passes:+.1%} | {own[0].error:+.0%} to {own[-1].error:+.0%} |"
        )
    single = [abs(run.error) for own in runs.values() for run in own]
    yield f"\nThe mean error is {mean(errors):.1%}, and the worst {max(errors):.1%}."
    yield f"Over single runs they are {mean(single):.1%} and {max(single):.1%}."
