"""Runs real jobs on emulated cards under the supervisor, for the tests and for benchmarks/elastic."""

import json
import os
import time
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import nn

import hetpipe
from hetpipe.launch.local.planning import Planned, plan_locally
from hetpipe.launch.local.supervisor import Supervisor
from hetpipe_core.formats.attempt import process_names
from tests.runtime.harness import spec_of

COUNTERS = 4096


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.uses = nn.Parameter(torch.zeros(COUNTERS))

    def forward(self, total, samples):
        return total - self.uses[samples % COUNTERS].sum()


class CountingChain(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(Counting() for _ in range(4))

    def forward(self, samples):
        total = samples.sum() * 0.0
        for layer in self.layers:
            total = layer(total, samples)
        return total


def counting():
    """Each layer's weights count how often each sample was trained on. Far-apart samples share a counter."""
    return hetpipe.Task(
        model=CountingChain(),
        data=range(10**7),
        loss=lambda model, batch: model(batch),
        optimizer=lambda named: torch.optim.SGD([parameter for _, parameter in named], lr=1),
    )


def counting_spec(workers, stages, **fields):
    pins = {"workers": workers, "stagesPerWorker": stages, "inFlight": stages}
    sync = {"merge": "sum", "compression": "none", "waveLength": 3}
    devices = {"kind": "emulated", "slowdown": 30}
    return spec_of(
        counting, **{"plan": pins, "sync": sync, "devices": devices, "clipNorm": 0, "shuffle": False} | fields
    )


def miscounts(out):
    """Of a finished `counting` job: the samples that some layer left out, and those that one trained on again."""
    samples = json.loads(Path(out, "summary.json").read_text())["samples"]
    expected = torch.bincount(torch.arange(samples) % COUNTERS, minlength=COUNTERS)
    extra = torch.stack(list(load_file(Path(out, "model.safetensors")).values())) - expected
    return int((-extra).amax(0).clamp(min=0).sum()), int(extra.amax(0).clamp(min=0).sum())


def planned_on(spec, cards, out):
    """Measures the model, and plans it for nodes with these numbers of alike cards."""
    labels = {"nvidia.com/gpu.product": "Tesla-T4", "nvidia.com/gpu.memory": "15360"}
    nodes = []
    for index, count in enumerate(cards):
        room = {"nvidia.com/gpu": str(count), "cpu": "32", "memory": "64Gi", "pods": "110"}
        status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
        nodes.append({"kind": "Node", "metadata": {"name": f"node-{index}", "labels": labels}, "status": status})
    Path(out).mkdir(parents=True, exist_ok=True)
    Path(out, "nodes.json").write_text(json.dumps({"kind": "List", "items": nodes}))
    planned = plan_locally(spec, Path(out), Path(out, "nodes.json"), None, None)
    assert isinstance(planned, Planned), planned
    return planned


class Supervised(Supervisor):
    """Keeps what the user would be told, and the time and the samples at the end of each wave."""

    def __init__(self, spec, planned, out, times=None, **fields):
        self.said, self.waves, self.outcome = [], [], None
        self._devices = len(planned.plan.stages)
        super().__init__(spec, planned, Path(out), self.said.append, times, job="test", owner="test", **fields)

    def poll(self, seconds):
        self.outcome = super().poll(seconds)
        progress = self.attempt.progress
        if progress.samples_per_second and (not self.waves or self.waves[-1][1] != progress.samples):
            self.waves.append((time.monotonic(), progress.samples))
        return self.outcome

    def run_until(self, condition, seconds=120, may_end=False):
        deadline = time.monotonic() + seconds
        while not condition() and not self.outcome:
            self.poll(0.02)
            assert time.monotonic() < deadline, f"still waiting at {self.attempt.progress}, after {self.said[-5:]}"
        assert may_end or not self.outcome, f"the job ended first: {self.outcome}"

    def run_waves(self, count, **options):
        end = len(self.waves) + count
        self.run_until(lambda: len(self.waves) >= end, **options)

    def finish(self, seconds=120):
        self.run_until(lambda: False, seconds, may_end=True)
        return self.outcome

    def signal(self, name, number):
        os.kill(self.attempt.children[name].process.pid, number)

    def is_whole(self):
        """Whether all the cards of the first plan train, and all of the roster's servers serve."""
        plan, membership = self.attempt.plan, self.attempt.membership
        return (
            len(plan.stages) == self._devices
            and membership.batch_sizes.keys() == plan.workers_by_number.keys()
            and set(membership.servers) == plan.servers_by_number.keys()
            and self.attempt.outcomes.keys().isdisjoint(process_names(plan))
        )

    def has_replaced(self, name):
        return name not in process_names(self.attempt.plan) and self.is_whole()


def train_to_an_end(spec, planned, out, samples, **fields):
    """Resumes a stopped job that had no end in sight, and lets it finish a little past these samples."""
    spec = spec.model_copy(update={"minibatches": samples // spec.batch_size + 60})
    with Supervised(spec, planned, out, **fields) as job:
        outcome = job.finish()
    assert outcome.reason == "Succeeded", outcome
