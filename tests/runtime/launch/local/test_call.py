"""`hetpipe.run`, from a notebook's kernel, from a script and from this process."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest
import torch
from safetensors.torch import load_file

import hetpipe
from hetpipe.checkpoint.locations import locate
from hetpipe.cli import main
from hetpipe_core.errors import HetPipeError
from tests.runtime import tasks
from tests.runtime.harness import assert_same_weights, plain_loop, spec_of
from tests.s3 import new_url, running_s3

CELL = """
import hetpipe, torch
from torch import nn

torch.manual_seed(0)
inputs = torch.randn(64, 4)
torch.ones(300, 300).matmul(torch.ones(300, 300, requires_grad=True)).sum().backward()  # starts torch's threads

class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x):
        return self.layers(x)

def task(lr=0.1):
    return hetpipe.Task(
        model=Net(),
        data=[(x, x.sum(0, keepdim=True)) for x in inputs],
        loss=lambda model, batch: nn.functional.mse_loss(model(batch[0]), batch[1]),
        optimizer=lambda named: torch.optim.SGD(named, lr=lr),
    )

fields = dict(batch_size=8, devices={"kind": "cpu"}, plan={"workers": 1, "stages_per_worker": 2})
"""
FAILING_SCRIPT = """
import dataclasses

class Failing(torch.optim.SGD):
    steps = 0

    def step(self):
        self.steps += 1
        if self.steps == 50:
            raise ValueError("a late step fails")

print("once")
hetpipe.run(dataclasses.replace(task(), optimizer=Failing), epochs=99, **fields)
"""


@contextmanager
def notebook(folder):
    """Yields a function that runs a cell, and gives its output and the name of its exception."""
    from jupyter_client import KernelManager

    manager = KernelManager(transport="ipc", ip=str(folder / "k"), connection_file=str(folder / "kernel.json"))
    manager.kernel_spec.argv[0] = sys.executable
    manager.start_kernel(cwd=folder, env={**os.environ, "IPYTHONDIR": str(folder / "ipython")})
    client = manager.client()
    client.start_channels()

    def execute(cell, interrupt_at=None):
        printed = []

        def show(message):
            nonlocal interrupt_at
            printed.append(message["content"].get("text") or message["content"].get("evalue") or "")
            if interrupt_at and interrupt_at in printed[-1]:
                interrupt_at = None
                manager.interrupt_kernel()

        reply = client.execute_interactive(cell, output_hook=show, timeout=250, stop_on_error=False)
        return "".join(printed), reply["content"].get("ename")

    try:
        client.wait_for_ready(timeout=120)
        yield execute
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.mark.timeout(900)
def test_a_cell_is_interrupted_refused_while_changed_and_resumed_in_a_new_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("HETPIPE_PROFILE_CACHE", str(tmp_path / "cache"))
    with notebook(tmp_path) as execute:
        assert execute(CELL) == ("", None)
        printed, error = execute("hetpipe.run(task, epochs=10**6, out='a', **fields)", interrupt_at="  loss ")
        assert error == "KeyboardInterrupt" and "\x1b" not in printed, printed
        saved = int(printed.split("resumes after ")[1].split()[0].replace(",", ""))

        sweep = "r = hetpipe.run(task, args={'lr': 0.05}, epochs=3, **fields); print(r.summary['samples'], r.weights)"
        printed, error = execute(sweep)
        assert error is None and "not measured again" in printed, printed
        assert printed.splitlines()[-1].startswith(f"192 {tmp_path}/runs/task-")

        execute(CELL.replace("self.layers(x)", "2 * self.layers(x)"))
        printed, error = execute("hetpipe.run(task, epochs=1, out='a', **fields)")
        assert error == "HetPipeError" and "with another task" in printed

    epochs = saved // 64 + 2
    with notebook(tmp_path) as execute:
        execute(CELL)
        printed, error = execute(f"result = hetpipe.run(task, epochs={epochs}, out='a', **fields)")
        assert error is None and "Resuming" in printed, printed
        waves = json.loads(execute("print([row['samples'] for row in result.history if 'loss' in row])")[0])
    assert waves == sorted(set(waves)) and waves[0] <= saved < waves[-1] == 64 * epochs


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_gets_the_failed_stage_s_traceback(tmp_path):
    (tmp_path / "script.py").write_text(CELL + FAILING_SCRIPT)
    script = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert script.returncode == 1 and script.stdout.count("once") == 1
    assert "HetPipeError: stage-0-" in script.stderr and 'raise ValueError("a late step fails")' in script.stderr


@pytest.mark.slow
def test_the_weights_are_a_plain_loop_s_and_a_second_call_has_nothing_to_train(tmp_path, capsys):
    plan, sync = {"workers": 1, "stages_per_worker": 1, "in_flight": 1}, {"mode": "synchronous", "wave_length": 1}
    fields = {"batch_size": 4, "plan": plan, "sync": sync, "devices": {"kind": "cpu"}, "out": tmp_path}
    result = hetpipe.run(tasks.mlp, args={"lr": 0.03}, **fields)
    assert_same_weights(load_file(result.weights), plain_loop(spec_of(tasks.mlp, args={"lr": 0.03}), 4))
    assert [row["loss"] for row in result.history if "loss" in row][-1] == result.summary["loss"]
    capsys.readouterr()

    again = hetpipe.run("tests.runtime.tasks:mlp", args={"lr": 0.03}, **fields)
    assert again.summary["samples"] == result.summary["samples"] == 61
    assert capsys.readouterr().out.count("nothing left to train") == 1


@pytest.mark.slow
def test_a_failure_raises_with_the_task_s_traceback(tmp_path, monkeypatch, capsys):
    def task(dtype, shape):
        raise ValueError(f"got {dtype} and {shape}")

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(HetPipeError, match=r"(?s)Traceback.*in task.*ValueError: got torch.int8 and \(1, 2.0\)"):
        hetpipe.run(task, args={"dtype": torch.int8, "shape": (1, 2.0)}, batch_size=4, out=tmp_path)
    assert "no GPU" in capsys.readouterr().out


@pytest.mark.slow
def test_results_logs_and_a_report_work_with_a_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with running_s3(tmp_path):
        url = new_url()
        fields = {"devices": {"kind": "cpu"}, "plan": {"workers": 1, "stages_per_worker": 1}, "output": {"url": url}}
        result = hetpipe.run(tasks.mlp, batch_size=4, report=["tensorboard"], **fields)
        assert result.weights == f"{url}/model.safetensors" and locate(result.weights).exists()
        assert (result.summary["samples"], result.history[-1]["event"]) == (61, "finished")
        assert (locate(url) / "logs" / "stage-0-0.log").exists() and list((locate(url) / "tensorboard").iterdir())
        assert main(["report", url]) == 0
    assert "Training loss" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("task", "fields", "words"),
    [
        (tasks.mlp, {"plan": {"stages_per_workr": 2}}, "did you mean spec.plan.stagesPerWorker"),
        (tasks.mlp, {"epochs": 0}, "spec.epochs"),
        (tasks.mlp, {"args": {"lr": (n for n in ())}}, "cannot be sent to the job's processes"),
        (tasks.mlp(), {"args": {"lr": 1}}, "already built"),
        (7, {}, "task must be a function"),
    ],
)
def test_a_wrong_call_is_refused_before_anything_starts(task, fields, words, tmp_path):
    with pytest.raises(HetPipeError, match=words):
        hetpipe.run(task, batch_size=4, out=tmp_path / "out", **fields)
    assert not (tmp_path / "out").exists()


def test_a_module_that_trains_when_it_is_imported_does_not_start_jobs_without_end(monkeypatch):
    monkeypatch.setenv("HETPIPE_IN_JOB", "1")
    with pytest.raises(HetPipeError, match="__main__"):
        hetpipe.run(tasks.mlp, batch_size=4)


def test_importing_the_package_stays_light():
    code = "import sys, hetpipe; print(hetpipe.__all__, {'torch', 'pydantic', 'cloudpickle'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "['Task', 'run'] set()\n"
