"""The tasks of `../shared/faults`, each through `hetpipe run` with the profiler and the planner."""

import json
import sys

import pytest
import torch
from safetensors.torch import load_file

from hetpipe.cli import main
from hetpipe.loading import load_task
from hetpipe_core.api.manifest import load_job
from tests.runtime.harness import assert_same_weights, history_of, plain_loop

pytestmark = pytest.mark.slow


def one_worker(stages):
    plan = {"workers": 1, "stagesPerWorker": stages, "inFlight": 1}
    return {"plan": plan, "sync": {"mode": "synchronous", "waveLength": 1}}


WHOLE, CUT, WSP = one_worker(1), one_worker(3), {"plan": {"workers": 2, "stagesPerWorker": 2}}


class Jobs:
    """Runs in the current folder."""

    def __init__(self, folder, capfd):
        self.folder, self._capfd = folder, capfd

    def run(self, task, layout, *flags, command="run", out="out", status=0, **fields):
        """Returns what it printed."""
        spec = {"task": f"fault_tasks:{task}", "batchSize": 8, "shuffle": False, "devices": {"kind": "cpu"}}
        job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": "fault"}}
        (self.folder / "job.yaml").write_text(json.dumps(job | {"spec": spec | layout | fields}))
        found = main([command, str(self.folder / "job.yaml"), "--out", str(self.folder / out), *flags])
        printed = "".join(self._capfd.readouterr())
        assert found == status, printed
        self.spec = load_job(self.folder / "job.yaml").spec
        return " ".join(printed.split())

    def weights(self, out="out"):
        return load_file(self.folder / out / "model.safetensors")

    def losses(self):
        return [row["loss"] for row in history_of(self.folder / "out") if "loss" in row]


@pytest.fixture
def jobs(shared, tmp_path, monkeypatch, capfd):
    (tmp_path / "fault_tasks.py").symlink_to(shared / "faults/tasks.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield Jobs(tmp_path, capfd)
    sys.modules.pop("fault_tasks", None)


@pytest.mark.parametrize(
    "task", ["frozen_batch_norm", "eager_experts", "causal_attention", "two_optimizers", "schedule_free"]
)
def test_there_is_no_gap_to_a_plain_loop(jobs, task):
    jobs.run(task, CUT)
    assert_same_weights(jobs.weights(), plain_loop(jobs.spec, 8), 1e-4)


def test_wrapped_optimizers_resume(jobs):
    for epochs in (1, 2):
        jobs.run("wrapped_optimizers", CUT, epochs=epochs)
    assert_same_weights(jobs.weights(), plain_loop(jobs.spec, 8))


@pytest.mark.parametrize("task", ["qlora", "int8_base"])
def test_a_quantised_model_trains_in_three_stages(jobs, task):
    jobs.run(task, CUT, epochs=3)
    assert sum(jobs.losses()[-6:]) < sum(jobs.losses()[:6])


def test_masked_rows_do_not_move(jobs):
    jobs.run("gradient_hook", WHOLE)
    moved = (jobs.weights()["0.weight"] != load_task(jobs.spec).model[0].weight).any(1)
    assert moved.nonzero().flatten().tolist() == [37, 38, 39]


def test_recomputing_changes_nothing(jobs):
    for on in (True, False):
        jobs.run("checkpointed", WHOLE, args={"on": on}, out=str(on))
    assert_same_weights(jobs.weights("True"), jobs.weights("False"), 0)


def test_a_teacher_stays_whole_and_says_why(jobs):
    assert "teacher" in jobs.run("teacher", CUT, status=1)
    jobs.run("teacher", WHOLE)
    assert_same_weights(jobs.weights(), plain_loop(jobs.spec, 8))


def test_a_rebinding_optimizer_learns(jobs):
    jobs.run("rebinding", WSP, epochs=20)
    assert jobs.losses()[-1] < 0.6


def test_the_loss_logs_once_a_minibatch(jobs):
    jobs.run("logging_loss", CUT)
    logged = [float(line) for line in (jobs.folder / "losses.txt").read_text().split()]
    assert logged == pytest.approx(jobs.losses())


def test_a_generating_metric_is_reported(jobs):
    jobs.run("generating_metric", CUT)
    task = plain_loop(jobs.spec, 8)
    with torch.no_grad():
        expected = task.metrics(task.model.eval(), task.eval_data)["right"].item()
    assert json.loads((jobs.folder / "out/summary.json").read_text())["metrics"] == {"right": pytest.approx(expected)}


def test_data_in_another_order_is_refused(jobs):
    assert "another order" in jobs.run("troubled_data", WSP, args={"trouble": "order"}, status=1)


@pytest.mark.parametrize("trouble", ["nan", "raise", "hang"])
def test_a_bad_sample_is_named(jobs, trouble):
    fields = {"args": {"trouble": trouble}, "shuffle": True, "stallSeconds": 10}
    jobs.run("troubled_data", WSP, command="profile", out="profile.json", **fields)
    (jobs.folder / "strike").touch()
    printed = jobs.run("troubled_data", WSP, "--profile", "profile.json", status=1, **fields)
    assert ("time.sleep(1e9)" if trouble == "hang" else "index 277") in printed and "stage-" in printed
    if trouble != "hang":
        jobs.run("troubled_data", WSP, "--profile", "profile.json", skipMinibatches=1, **fields)
        assert json.loads((jobs.folder / "out/summary.json").read_text())["skipped"] == 1
