"""What a release stored must open in every later one. Never change the files in tests/fixtures/v*."""

import json
from pathlib import Path

import torch
from safetensors.torch import load_file

from hetpipe.cli import main
from hetpipe_core.api.manifest import load_job
from hetpipe_core.formats.plan import read_plan
from hetpipe_core.planner import load_profile
from tests.runtime.harness import assert_same_weights, plain_loop, plan_for, train

V1, V2 = (Path(__file__).parents[2] / "fixtures" / version for version in ("v1", "v2"))


def contains(whole, part):
    if isinstance(part, dict):
        return all(key in whole and contains(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(contains, whole, part))
    return whole == part


def test_the_plan_and_the_profile_open_whole():
    plan, profile = (json.loads((V1 / name).read_text()) for name in ("plan.json", "profile.json"))
    assert contains(read_plan(plan).to_json(), plan)
    assert contains(load_profile(V1 / "profile.json").to_json(), profile)


def test_the_checkpoint_exports_and_resumes_to_a_plain_loops_weights(tmp_path):
    spec = load_job(V1 / "job.yaml").spec
    assert main(["export", str(V1 / "checkpoint"), "--out", str(tmp_path)]) == 0
    assert_same_weights(load_file(tmp_path / "model.safetensors"), plain_loop(spec, 16), 1e-9)
    longer = spec.model_copy(update={"minibatches": 28})
    plan = plan_for(longer, [2], in_flight=2, wave_length=4)
    resumed = train(longer, plan, tmp_path / "out", resume_dir=str(V1 / "checkpoint"))
    assert_same_weights(resumed.weights, plain_loop(longer, 16), 1e-9)
    assert (
        resumed.summary["seconds"] > json.loads((V1 / "checkpoint/checkpoint.json").read_text())["history"]["seconds"]
    )


def test_a_version_2_checkpoint_exports_and_resumes_with_its_frozen_weights_in_another_place(tmp_path):
    spec = load_job(V2 / "job.yaml").spec
    spec = spec.model_copy(update={"args": spec.args | {"base": str(V2 / "base.safetensors")}})
    export = ["export", str(V2 / "checkpoint"), "--out", str(tmp_path), "--weights-from", str(V2 / "base.safetensors")]
    assert main(export) == 0
    weights, averaged = (load_file(tmp_path / name) for name in ("model.safetensors", "model-ema.safetensors"))
    assert_same_weights(weights, plain_loop(spec, 16), 1e-9)
    assert {name for name in weights if torch.equal(weights[name], averaged[name])} == {"1.weight", "1.bias"}
    longer = spec.model_copy(update={"minibatches": 28})
    plan = plan_for(longer, [2], in_flight=2, wave_length=4)
    resumed = train(longer, plan, tmp_path / "out", resume_dir=str(V2 / "checkpoint"))
    assert_same_weights(resumed.weights, plain_loop(longer, 16), 1e-9)
    assert resumed.summary["evaluations"][1]["samples"] == 48
