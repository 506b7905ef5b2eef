"""`hetpipe run` when its terminal or pipe closes, and when it is told twice to stop."""

import json
import os
import pty
import signal
import time

import pytest

from hetpipe.launch.local import stopping
from hetpipe.launch.local.stopping import StopRequests
from tests.runtime.cli.test_run_command import assert_gone, start, until_training, write_job

ENDLESS = {"devices": {"kind": "cpu"}, "plan": {"workers": 1, "stagesPerWorker": 1}, "epochs": 1_000_000}


def checkpointed_samples(folder):
    (state,) = folder.glob("runs/demo/checkpoints/*/checkpoint.json")
    return json.loads(state.read_text())["history"]["samples"]


def test_a_closed_terminal_checkpoints(tmp_path):
    write_job(tmp_path, "mlp", **ENDLESS)
    terminal, device = pty.openpty()
    run, shown = start(tmp_path, stdout=device), b""
    os.close(device)
    while b"  loss " not in shown:
        shown += os.read(terminal, 4096)
    processes = run.children(recursive=True)
    os.killpg(run.pid, signal.SIGHUP)  # once from the shell, and once from the kernel
    os.close(terminal)
    os.killpg(run.pid, signal.SIGHUP)
    assert (run.communicate(timeout=120)[1], run.returncode) == ("", 128 + signal.SIGHUP)
    assert checkpointed_samples(tmp_path) > 0
    assert_gone(processes)


@pytest.mark.slow
def test_a_closed_pipe_checkpoints(tmp_path):
    write_job(tmp_path, "mlp", **ENDLESS)
    run = start(tmp_path)
    processes = until_training(run)
    run.stdout.close()
    assert (run.wait(timeout=120), run.stderr.read()) == (128 + signal.SIGPIPE, "")
    assert checkpointed_samples(tmp_path) > 0
    assert_gone(processes)


@pytest.mark.slow
def test_sigterm_to_every_process_checkpoints(tmp_path):
    """Slurm and systemd stop a job in this way."""
    write_job(tmp_path, "mlp", **ENDLESS)
    run = start(tmp_path)
    for process in [run, *until_training(run)]:
        process.terminate()
    output, errors = run.communicate(timeout=120)
    assert (run.returncode, errors) == (143, "")
    assert f"resumes after {checkpointed_samples(tmp_path):,} samples" in output


@pytest.mark.slow
def test_a_second_sigterm_ends_a_job_that_cannot_checkpoint(tmp_path):
    write_job(tmp_path, "mlp", network={"timeoutSeconds": 3600}, **ENDLESS)
    run = start(tmp_path)
    processes = until_training(run)
    for process in set(processes) - set(run.children()):  # the stage and the server, and not the fork server
        process.suspend()
    run.terminate()
    assert any("Stopping after a checkpoint" in line for line in run.stdout)
    time.sleep(2 * stopping.ECHO_SECONDS)
    run.terminate()
    output, errors = run.communicate(timeout=120)
    assert (run.returncode, output, errors) == (143, "Stopped before a checkpoint.\n", "")
    assert_gone(processes)


@pytest.mark.parametrize(
    ("signals", "ends_at"),
    [
        ({0: "SIGTERM"}, None),
        ({0: "SIGHUP", 1: "SIGHUP", 2: "SIGTERM"}, None),
        ({0: "SIGINT"}, 10.5),
        ({0: "SIGTERM", 0.01: "SIGTERM"}, 10.5),
        ({0: "SIGTERM", 3: "SIGTERM"}, 3),
        ({0: "SIGPIPE", 1: "SIGINT", 2: "SIGINT"}, 2),
    ],
)
def test_how_long_a_stop_waits_for_its_checkpoint(signals, ends_at, monkeypatch):
    requests, ended = StopRequests(), []
    for now in sorted({*signals, 9.5, 10.5, 1e6}):
        monkeypatch.setattr(stopping, "monotonic", lambda now=now: now)
        if now in signals:
            requests.add(signal.Signals[signals[now]])
        if requests.out_of_patience(10):
            ended.append(now)
    assert min(ended, default=None) == ends_at
