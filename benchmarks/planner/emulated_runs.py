"""Predicted speed against `hetpipe run` on emulated GPUs."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hetpipe_core.api.job import GROUP, KIND, VERSION
from hetpipe_core.formats.plan import Plan, read_plan

CARDS = {"NVIDIA-TITAN-RTX": (24576, 2), "NVIDIA-GeForce-RTX-2060": (6144, 1), "Quadro-P4000": (8192, 1)}
SLOWDOWN = 8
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


def _node(index: int, product: str, memory_mib: int, count: int) -> dict[str, Any]:
    labels = {"nvidia.com/gpu.product": product, "nvidia.com/gpu.memory": str(memory_mib)}
    return {
        "kind": "Node",
        "metadata": {"name": f"node-{index}", "labels": labels},
        "status": {
            "allocatable": {"cpu": "16", "memory": "64Gi", "nvidia.com/gpu": str(count)},
            "conditions": [{"type": "Ready", "status": "True"}],
        },
    }


def _manifest(fields: dict[str, Any], slowdown: float) -> str:
    spec = {"task": "hetpipe.examples.byte_gpt:task", "batchSize": 16, **fields}
    spec["devices"] = {"kind": "emulated", "slowdown": slowdown, **fields.get("devices", {})}
    return json.dumps({"apiVersion": f"{GROUP}/{VERSION}", "kind": KIND, "metadata": {"name": "bench"}, "spec": spec})


def _steady(plan: Plan, samples: int, events: list[dict[str, Any]]) -> tuple[float, float]:
    """From the end of the first wave to that of the last full one: the samples a second, and the passes' time over
    the plan's, which is how far the machine's speed moved after it was profiled."""
    waves = samples // plan.sync.samples_per_wave
    updates = [event for event in events if event["name"] == "update"]
    began, ended = (
        max(e["ts"] for e in updates if e["args"]["minibatch"] == wave * plan.sync.wave_length) / 1e6
        for wave in (1, waves)
    )
    passes = [
        event
        for event in events
        if event["name"] in ("forward", "backward", "update")
        and 1 < event["args"]["minibatch"] / plan.sync.wave_length <= waves
    ]
    forecasts = [stage.forecast for stage in plan.stages if stage.forecast]
    planned = (waves - 1) * plan.sync.wave_length * sum(f.forward_seconds + f.backward_seconds for f in forecasts)
    return (waves - 1) * plan.sync.samples_per_wave / (ended - began), sum(e["dur"] for e in passes) / 1e6 / planned


def report(slowdown: float = SLOWDOWN) -> Iterator[str]:
    yield "| Plan | Stages of each worker | In flight | Predicted samples/s | Emulated | Error | Drift | Without it |"
    yield "| --- " * 8 + "|"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        nodes = [_node(index, product, *card) for index, (product, card) in enumerate(CARDS.items())]
        (folder / "nodes.json").write_text(json.dumps({"kind": "List", "items": nodes}))
        for index, name in enumerate(CASES):
            (folder / "job.json").write_text(_manifest(CASES[name], slowdown))
            command = [sys.executable, "-m", "hetpipe", "run", "job.json", "--nodes", "nodes.json", "--out", str(index)]
            subprocess.run([*command, "--trace", "trace.json"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
            plan = read_plan(json.loads((folder / str(index) / "plan.json").read_text()))
            summary = json.loads((folder / str(index) / "summary.json").read_text())
            events = json.loads((folder / "trace.json").read_text())["traceEvents"]
            (reached, drift), predicted = _steady(plan, summary["samples"], events), plan.samples_per_second
            yield (
                f"| {name} | {', '.join(str(len(worker.stages)) for worker in plan.workers)} | {plan.in_flight} "
                f"| {predicted:.1f} | {reached:.1f} | {predicted / reached - 1:+.1%} "
                f"| {drift - 1:+.1%} | {predicted / drift / reached - 1:+.1%} |"
            )
