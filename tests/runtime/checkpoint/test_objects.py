"""Outages and mistakes in object storage, against a real S3 server."""

import gc
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from hetpipe.checkpoint import objects
from hetpipe.checkpoint.locations import locate
from hetpipe.checkpoint.reader import list_checkpoints, read_state
from hetpipe.checkpoint.results import write_results
from hetpipe.cli import main
from hetpipe.failures import Failure
from tests.runtime import tasks
from tests.runtime.checkpoint.folders import checkpoint_folders, claim, commit
from tests.runtime.harness import assert_same_weights, attempt_outcome, plain_loop, plan_for, spec_of
from tests.s3 import new_url

MIB = 1 << 20
LARGE = {"weights/w": torch.arange(3 * MIB, dtype=torch.int32)}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """So that LARGE goes up in three."""
    monkeypatch.setattr(objects, "_CHUNK_BYTES", 5 * MIB)


def test_a_short_outage_in_the_middle_of_a_part_or_of_the_result_is_ridden_out(url, relay, tmp_path):
    folder, outages = claim(url), relay.outages
    relay.fail_after(7 * MIB, seconds=0.5)
    saved = commit(folder, 1, LARGE)
    relay.fail_after(7 * MIB, seconds=0.5)
    write_results(folder, saved, {}, task_saves=False)
    relay.fail_after(2000, seconds=0.5)
    assert main(["fetch", url, str(tmp_path), "--checkpoints"]) == 0
    assert relay.outages == outages + 3
    assert main(["export", str(tmp_path), "--out", str(tmp_path / "again")]) == 0
    for name in ("model.safetensors", "again"):
        assert torch.equal(load_file(tmp_path / name)["w"], LARGE["weights/w"])


def test_a_long_outage_fails_as_storage_and_loses_nothing(url, relay, tmp_path):
    folder = claim(url, network={"timeoutSeconds": 2})
    commit(folder, 1)
    relay.fail_after(7 * MIB)
    with pytest.raises(Failure, match="tried for 2 s") as failure:
        commit(folder, 2, {"weights/small": torch.ones(1), **LARGE})
    assert failure.value.reason == "Storage"
    with pytest.raises(Failure, match="tried for 2 s"):  # not taken for damage, nor for an empty folder
        folder.resume_point(pytest.fail)
    relay.restore()
    del failure
    gc.collect()
    assert [name for name, size in locate(url).file_sizes().items() if size > MIB] == []

    assert main(["fetch", url, str(tmp_path), "--checkpoints"]) == 0
    assert len(list((tmp_path / "checkpoints").iterdir())) == 1
    later = claim(url, number=2)
    assert later.resume_point(pytest.fail).state.history.samples == 1
    commit(later, 2)
    assert [name[:6] for name in checkpoint_folders(url)] == ["000001", "000003"]


def test_a_damaged_object_is_passed_over_with_a_warning(url):
    folder, warnings = claim(url), []
    commit(folder, 1)
    (commit(folder, 2).path / "part-00000.safetensors").unlink()
    assert folder.resume_point(warnings.append).state.history.samples == 1
    assert "part-00000.safetensors: it is missing" in warnings[0]


def test_wrong_credentials_are_named_at_once(url, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    objects._file_system.cache_clear()
    try:
        with pytest.raises(Failure, match="check the credentials"):
            claim(url)
    finally:
        objects._file_system.cache_clear()


def test_a_job_trains_into_a_bucket_through_an_outage_and_another_goes_on_from_there(url, relay, tmp_path, capsys):
    checkpoint = {"everyMinibatches": 10, "keep": 9, "keepBest": "evalLoss"}
    spec = spec_of(tasks.saving, epochs=2, sync={"mode": "synchronous"}, checkpoint=checkpoint)

    def run(place, **fields):
        plan = plan_for(spec, [2], wave_length=2)
        outcome = attempt_outcome(spec, plan, tmp_path, output_dir=place, **fields)
        assert outcome.reason == "Succeeded", outcome

    outages, second = relay.outages, new_url()
    relay.fail_after(100_000, seconds=1)
    run(url)
    assert relay.outages == outages + 1
    halfway = list_checkpoints(locate(url))[2]
    assert 0 < read_state(halfway).history.samples < 100
    run(second, owner="second", resume_dir=str(halfway))

    assert main(["fetch", second, str(tmp_path / "copy")]) == 0
    weights = load_file(tmp_path / "copy/model.safetensors")
    assert_same_weights(weights, plain_loop(spec, 8))
    assert json.loads((tmp_path / "copy/note.json").read_text()) == weights["0.bias"].tolist()
    assert load_file(tmp_path / "copy/model-best.safetensors").keys() == weights.keys()
    rows = [json.loads(row) for row in (tmp_path / "copy/history.jsonl").read_text().splitlines()]
    waves = [row["samples"] for row in rows if "loss" in row]
    assert waves == sorted(set(waves)) and (waves[0], waves[-1]) == (8, 122)
    assert main(["logs", second]) == 0
    assert "At 122 samples: finished" in capsys.readouterr().out


@pytest.mark.slow
def test_the_run_command_takes_a_url_and_resumes_from_it(url, tmp_path):
    (tmp_path / "my_task.py").write_text(Path(tasks.__file__).read_text())
    spec = {"task": "my_task:mlp", "batchSize": 4, "devices": {"kind": "cpu", "max": 1}}
    job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": "demo"}, "spec": spec}
    (tmp_path / "job.json").write_text(json.dumps(job))
    for epochs in (1, 2):
        command = [sys.executable, "-m", "hetpipe", "run", "job.json", "--out", url, "--set", f"epochs={epochs}"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0 and f"The model is {url}/model.safetensors" in run.stdout, run.stderr
    assert "Resuming from a checkpoint" in run.stdout
    assert json.loads((locate(url) / "summary.json").read_bytes())["samples"] == 122
