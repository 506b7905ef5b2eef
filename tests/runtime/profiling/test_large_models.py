"""Blocks, and models that are too large to hold or too slow to run."""

import json
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe
from hetpipe.gpu_check.tasks import small_gpt
from hetpipe.launch.local.inputs import plan_here, shared_by, this_machine
from hetpipe.profiling import measure_profile, passes, sampled_kernels, walk
from hetpipe_core.formats.profile import CardProfile
from tests.models import classify
from tests.runtime.harness import spec_of
from tests.runtime.splitting.pipelines import CPU

GPT = {"width": 16, "length": 6}


def profile_of(task=small_gpt, args=GPT, division=None, **fields):
    return measure_profile(spec_of(task, args=args, **fields), CPU, "cpu", division)


def test_blocks_are_the_default_and_alike_ones_are_measured_once(monkeypatch):
    measured, reads = passes.Trial.measured, set()
    monkeypatch.setattr(passes.Trial, "measured", lambda trial: reads.update(trial.segment.reads) or measured(trial))
    profile = profile_of(compile=True)
    assert (profile.format_version, profile.division) == (2, "blocks")
    assert not [name for name in reads if name.startswith("blocks.2.")]
    blocks = [layer for layer in profile.layers if layer.name in ("blocks.1", "blocks.2")]
    assert blocks[0].stored_bytes == blocks[1].stored_bytes > 0
    assert [(tie.owner, tie.readers) for tie in profile.ties] == [(0, [len(profile.layers) - 1])]
    assert max(layer.tied_bytes for layer in profile.layers) < profile.ties[0].size_bytes
    assert any("spec.compile" in notice for notice in profile.notices)


@pytest.mark.slow
def test_more_stages_than_blocks_get_operators():
    profile = profile_of(plan={"stagesPerWorker": 8})
    assert (profile.format_version, profile.division) == (1, "operators")
    assert len(profile.layers) >= 8


def test_planning_profiles_again_when_finer_cuts_may_help():
    asked = []

    def measure(spec, division):
        asked.append(division)
        return profile_of(division=division)

    spec = spec_of(small_gpt, args=GPT, plan={"stagesPerWorker": 8, "workers": 1})
    plan = plan_here(spec, this_machine(spec), measure)
    assert (asked, plan.division, len(plan.stages)) == ([None, "operators"], "operators", 8)
    card = CardProfile(memory_mib=8192, free_mib=7680)
    halves = shared_by(profile_of().model_copy(update={"cards": {"card": card}}), 2).cards["card"]
    assert (halves.memory_mib, halves.free_mib) == (4096, 3584)


@pytest.mark.slow
def test_the_last_of_alike_blocks_passes_on_less():
    pytest.importorskip("peft")
    profile = profile_of(
        "hetpipe.examples.llama_from_config:task", {"size": "tiny", "context": 8}, frozenPrecision="nf4"
    )
    first, *middle, last = (layer for layer in profile.layers if ".layers." in layer.name)
    assert first.stored_bytes < middle[0].stored_bytes == last.stored_bytes  # its input needs no gradient
    assert last.cut_bytes + last.tied_bytes < middle[-1].cut_bytes + middle[-1].tied_bytes
    assert (profile.unsplittable, profile.indivisible) == (None, None)


def test_sampled_products_give_the_sizes_of_a_real_pass(monkeypatch):
    args = {"width": 64, "length": 64}
    real = profile_of(args=args, plan={"microbatches": 1})
    monkeypatch.setattr(sampled_kernels, "CORNER_OPERATIONS", 2**12)
    monkeypatch.setattr(sampled_kernels, "_ROWS", 8)
    monkeypatch.setattr(walk, "SLOW_SECONDS", 0)
    monkeypatch.setattr(walk, "CPU_PASS_SECONDS", 0)
    sampled = profile_of(args=args, plan={"microbatches": 1})
    assert any("scaled up" in notice for notice in sampled.notices)
    assert list(sampled.seconds["cpu"]) == [1, 2, 4]
    for found, expected in zip(sampled.layers, real.layers, strict=True):
        assert (found.cut_bytes, found.stored_bytes) == pytest.approx((expected.cut_bytes, expected.stored_bytes), 0.01)
        assert found.peak_bytes == pytest.approx(expected.peak_bytes, rel=0.2)


class Wide(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(2048, 2048, bias=False)

    def forward(self, x):
        return x + F.relu(self.linear(x))


def wide():
    """1 GiB of trainable weights."""
    with torch.device("meta"):
        model = nn.Sequential(*(Wide() for _ in range(64)))
    data = TensorDataset(torch.randn(8, 2048), torch.arange(8))
    return hetpipe.Task(model=model, data=data, loss=classify, optimizer=lambda named: torch.optim.AdamW(named))


def test_the_profiler_never_holds_the_whole_model():
    code = f"""
import json
from {__name__} import profile_of, wide
from hetpipe.profiling.memory import private_bytes, private_memory
before = private_bytes()
with private_memory() as usage:
    profile = profile_of(wide, {{}})
weights = sum(layer.parameter_bytes for layer in profile.layers)
print(json.dumps([usage.peak - before, weights, profile.microbatches_checked]))
"""
    printed = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout
    peak, weights, checked = json.loads(printed)
    assert (weights, checked) == (2**30, True)
    assert peak < 0.7 * weights  # trying the optimizer on four layers at once takes about 500 MiB
