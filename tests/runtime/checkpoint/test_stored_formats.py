"""What a release stored must open in every later one. Never change the files in tests/fixtures/v1."""

import json
from pathlib import Path

from safetensors.torch import load_file

from hetpipe.cli import main
from hetpipe_core.api.manifest import load_job
from hetpipe_core.formats.plan import read_plan
from hetpipe_core.planner import load_profile
from tests.runtime.harness import assert_same_weights, plain_loop, plan_for, train

V1 = Path(__file__).parents[2] / "fixtures/v1"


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
