"""`hetpipe run`, as a user runs it."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import yaml
from safetensors.torch import load_file

from hetpipe.cli import main
from tests.runtime import tasks

NODES = {
    "items": [
        {
            "kind": "Node",
            "metadata": {"name": name, "labels": {"nvidia.com/gpu.product": product, "nvidia.com/gpu.memory": "8192"}},
            "status": {
                "capacity": {"nvidia.com/gpu": "1"},
                "allocatable": {"nvidia.com/gpu": "1", "cpu": "16", "memory": "64Gi", "pods": "110"},
                "conditions": [{"type": "Ready", "status": "True"}],
            },
        }
        for name, product in [("fast", "NVIDIA-TITAN-RTX"), ("slow", "Quadro-P4000")]
    ],
    "kind": "List",
}


def write_job(folder, function, **spec):
    """The task's module lies beside the manifest, which is not in the working directory."""
    (folder / "job").mkdir(exist_ok=True)
    (folder / "job/my_task.py").write_text(Path(tasks.__file__).read_text())
    spec = {"task": f"my_task:{function}", "batchSize": 4, "plan": {"workers": 1, "stagesPerWorker": 2}, **spec}
    job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": "demo"}, "spec": spec}
    (folder / "job/job.yaml").write_text(yaml.safe_dump(job))


def start(folder, *flags, stdout=subprocess.PIPE):
    command = [sys.executable, "-u", "-m", "hetpipe", "run", "job/job.yaml", *flags]
    options = {"stdout": stdout, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    return psutil.Popen(command, cwd=folder, **options)


def until_training(run):
    """Returns all of the run's processes."""
    assert any("minibatch " in line and "samples/s" in line for line in run.stdout), run.stderr.read()
    return run.children(recursive=True)


def assert_gone(processes):
    deadline = time.monotonic() + 10
    while living := [process for process in processes if is_living(process)]:
        assert time.monotonic() < deadline, f"left behind: {living}"
        time.sleep(0.05)


def is_living(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_ctrl_c_checkpoints_and_the_same_command_resumes(tmp_path, monkeypatch, capsys):
    (tmp_path / "nodes.json").write_text(json.dumps(NODES))
    write_job(tmp_path, "mlp", epochs=100_000, loaderProcesses=1)
    run = start(tmp_path, "--nodes", "nodes.json")
    processes = until_training(run)
    os.killpg(run.pid, signal.SIGINT)
    output, errors = run.communicate(timeout=60)
    assert (run.returncode, errors) == (130, "")
    assert_gone(processes)
    saved = int(output.split("resumes after ")[1].split()[0].replace(",", ""))

    epochs = saved // 61 + 2
    write_job(tmp_path, "mlp", epochs=epochs)
    run = start(tmp_path, "--nodes", "nodes.json", "--trace", "trace.json")
    output, errors = run.communicate(timeout=120)
    assert (run.returncode, errors) == (0, "")
    assert "emulated" in output and "Resuming" in output
    out = tmp_path / "runs/demo"
    assert json.loads((out / "summary.json").read_text())["samples"] == epochs * 61
    stages = json.loads((out / "plan.json").read_text())["workers"][0]["stages"]
    assert {stage["node"] for stage in stages} == {"fast", "slow"}
    tasks.mlp().model.load_state_dict(load_file(out / "model.safetensors"))
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    assert len({event["tid"] for event in events if event["name"] == "backward" and event["dur"] > 0}) == 2

    write_job(tmp_path, "mlp", args={"lr": 0.5})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["run", "job/job.yaml"]) == 1
    assert "with another task or args" in capsys.readouterr().err


def test_an_exception_is_shown_once_with_its_traceback_and_stage(tmp_path):
    write_job(tmp_path, "failing_late", devices={"kind": "cpu"}, plan={"workers": 2, "stagesPerWorker": 1}, epochs=99)
    run = start(tmp_path)
    output, errors = run.communicate(timeout=120)
    assert run.returncode == 1
    assert errors.startswith("hetpipe: stage-") and "my_task.py" in errors
    assert (output + errors).count("Traceback") == 1
    assert errors.endswith("ValueError: the 50th step fails\n")


def test_killing_the_command_ends_all_its_processes(tmp_path):
    write_job(tmp_path, "mlp", devices={"kind": "cpu"}, plan={"stagesPerWorker": 1}, epochs=100_000, loaderProcesses=1)
    run = start(tmp_path)
    processes = until_training(run)
    run.kill()
    run.communicate(timeout=60)
    assert_gone(processes)


@pytest.mark.parametrize(
    ("function", "spec", "words"),
    [
        ("mlp", {"devices": {"kind": "gpu"}}, "finds no GPU"),
        ("mpl", {}, "module 'my_task' has no function 'mpl'"),
        ("mlp", {"args": {"rate": 1}}, "unexpected keyword argument 'rate'"),
        ("mlp", {"task": "absent:task"}, "there is no module 'absent'"),
    ],
)
def test_a_job_that_cannot_start_says_why(function, spec, words, tmp_path, monkeypatch, capsys):
    write_job(tmp_path, function, **{"devices": {"kind": "cpu"}, **spec})
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["run", str(tmp_path / "job/job.yaml"), "--out", str(tmp_path / "out")]) == 1
    errors = capsys.readouterr().err
    assert words in errors and "Traceback" not in errors
