"""Which jobs share a profile. The measuring itself is counted here, and done in `test_call`."""

import importlib
import json
import os
import subprocess
import sys

import pytest

from hetpipe.launch.local import profile_cache
from hetpipe_core.formats.profile import Profile
from tests.runtime.harness import spec_of
from tests.runtime.reporting.histories import V1

TASK = """
import hetpipe, torch
from torch import nn

DETACH = False

class Net(nn.Sequential):
    def forward(self, x):
        return super().forward(x.detach() if DETACH else x)

def task(lr=0.1, momentum=0.9, warmup=5, noise=1.0, width=4, length=3, size=16, kind="SGD", dropout=0.1,
         frozen=False, double=False, squared=True, detach=False, hooked=False, opaque=False):
    global DETACH
    DETACH = detach
    model = Net(nn.Linear(2, width), nn.Dropout(dropout), nn.Linear(width, 1))
    model[0].requires_grad_(not frozen)
    if double:
        model.double()
    if hooked:
        model[2].weight.register_hook(torch.neg)
    if opaque:
        model.counter = (n for n in ())
    return hetpipe.Task(
        model=model,
        data=list(noise * torch.randn(size, length, 2)),
        loss=lambda model, batch: model(batch).pow(2 if squared else 1).mean(),
        optimizer=lambda named: getattr(torch.optim, kind)(named, lr=lr, momentum=momentum),
        scheduler=lambda optimizer, _: torch.optim.lr_scheduler.LinearLR(optimizer, total_iters=warmup),
    )
"""


@pytest.fixture
def is_measured(tmp_path, monkeypatch):
    """Says whether a job had to be measured, once the task with its defaults has been."""
    (tmp_path / "swept.py").write_text(TASK)
    (tmp_path / "swept_helper.py").write_text("SCALE = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("HETPIPE_PROFILE_CACHE", str(tmp_path / "cache"))
    profile = Profile.model_validate_json((V1 / "profile.json").read_bytes())

    def measure(spec, division):
        importlib.import_module("swept_helper")  # as an import inside `forward` would
        return profile.model_copy(update={"microbatches_checked": True})

    def is_measured(division=None, **fields):
        for name in ("swept", "swept_helper"):
            sys.modules.pop(name, None)
        cache = profile_cache.ProfileCache()
        found = cache.measure(spec_of("swept:task", **fields), division)
        assert found.layers == profile.layers and found.microbatches_checked == cache.measured
        return cache.measured

    monkeypatch.setattr(profile_cache, "measure_here", measure)
    assert is_measured()
    return is_measured


def test_a_sweep_that_leaves_the_model_the_same_is_measured_once(is_measured):
    for args in ({}, {"lr": 0.5}, {"momentum": 0.5}, {"warmup": 50}, {"noise": 2.0}):
        assert not is_measured(args=args), args
    assert not is_measured(seed=1, epochs=9, report=["wandb"], checkpoint={"keep": 5})
    assert not is_measured(division="operators")  # which is the one that it got


def test_whatever_changes_the_work_is_measured_again(is_measured):
    changes = {"width": 5, "length": 4, "size": 17, "kind": "RMSprop", "momentum": 0.0, "dropout": 0.0, "frozen": True}
    changes |= {"double": True, "squared": False, "detach": True, "hooked": True}
    for name, value in changes.items():
        assert is_measured(args={name: value}), name
        assert not is_measured(args={name: value}), name
    for fields in ({"batchSize": 2}, {"precision": "bf16"}, {"compile": True}, {"division": "blocks"}):
        assert is_measured(**fields), fields


@pytest.mark.parametrize("file", ["swept.py", "swept_helper.py"])
def test_changed_code_is_measured_again(file, is_measured, tmp_path):
    with (tmp_path / file).open("a") as source:
        source.write("SCALE = 2\n")
    assert is_measured()
    assert not is_measured()


def test_a_task_that_cannot_be_read_is_never_cached(is_measured):
    assert is_measured(args={"opaque": True}) and is_measured(args={"opaque": True})


def test_a_cache_that_is_damaged_old_unwritable_or_off_is_as_none(is_measured, tmp_path, monkeypatch):
    (entry,) = (tmp_path / "cache").glob("*-any.*")
    entry.write_text(json.dumps({"profile": 1}))
    assert is_measured() and not is_measured()
    os.utime(entry, (0, 0))
    assert is_measured() and not is_measured()
    for setting in (str(tmp_path / "swept.py/cache"), "off"):
        monkeypatch.setenv("HETPIPE_PROFILE_CACHE", setting)
        assert is_measured() and is_measured()


LORA_TASK = """
import hetpipe, peft, torch, transformers

def task(lr=0.1, rank=2, attention="sdpa", checkpointing=False):
    sizes = dict(hidden_size=8, intermediate_size=8, num_hidden_layers=2, num_attention_heads=2, vocab_size=16)
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(attn_implementation=attention, **sizes))
    if checkpointing:
        model.gradient_checkpointing_enable()
    return hetpipe.Task(
        model=peft.get_peft_model(model, peft.LoraConfig(r=rank, target_modules=["q_proj", "k_proj", "v_proj"])),
        data=list(torch.randint(16, (8, 4))),
        loss=lambda model, batch: model(batch, labels=batch).loss,
        optimizer=lambda named: torch.optim.AdamW(named, lr=lr),
    )
"""


@pytest.mark.slow
def test_a_hugging_face_model_with_lora_is_swept_too(is_measured, tmp_path):
    (tmp_path / "swept.py").write_text(LORA_TASK)
    assert is_measured() and not is_measured(args={"lr": 0.5})
    for args in ({"rank": 4}, {"attention": "eager"}):
        assert is_measured(args=args) and not is_measured(args=args), args
    assert is_measured(args={"checkpointing": True})


@pytest.mark.slow
def test_a_hugging_face_model_has_one_key_in_every_process(tmp_path):
    (tmp_path / "swept.py").write_text(LORA_TASK)
    code = """
from hetpipe.launch.model_key import JobSpec, model_key
from hetpipe.loading import load_task
spec = JobSpec(task="swept:task", batch_size=4, args={"checkpointing": True})
print(model_key(load_task(spec), spec))
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env={**os.environ, "PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second != b"None\n"
