"""The command that a training pod runs, and the rules by which outcomes are read."""

import dataclasses
import json
import subprocess
import sys
import time
import urllib.request

import pytest
from pydantic_core import from_json

from hetpipe.launch.pod.termination import abridge
from hetpipe.transport.mesh import listen
from hetpipe_core.formats.attempt import PROGRESS_PATH, TERMINATION_BYTES, Attempt, Outcome, Progress, first_cause
from hetpipe_core.formats.plan import PLAN_VERSION
from tests.runtime import tasks
from tests.runtime.harness import launch, plan_for, run_until, spec_of


def start(attempt_file, name):
    command = [sys.executable, "-m", "hetpipe.process", str(attempt_file), name]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.fixture
def attempt(tmp_path):
    spec = spec_of(tasks.mlp)
    with listen("127.0.0.1", 0) as unused:
        port = unused.getsockname()[1]
    return Attempt(
        job="demo",
        owner="uid",
        token="secret",
        spec=spec,
        plan=plan_for(spec, [1]),
        coordinator_host="127.0.0.1",
        store_port=port,
        http_port=None,
        join_seconds=120,
        output_dir=str(tmp_path / "out"),
        scratch_dir=str(tmp_path),
    )


def test_a_stage_waits_for_a_late_server_and_a_restarted_server_idles(attempt, tmp_path):
    (path := tmp_path / "attempt.json").write_text(attempt.model_dump_json())
    stage = start(path, "stage-0-0")
    time.sleep(3)
    server = start(path, "server-0")
    for process in (stage, server):
        output, _ = process.communicate(timeout=200)
        assert process.returncode == 0 and "Succeeded" in output, output
    assert json.loads((tmp_path / "out/summary.json").read_text())["samples"] == 61
    assert "Trained 0 of 61 samples (0%)" in output and "Evaluation: loss " in output and "{" not in output
    stored = (tmp_path / "out/logs/server-0.log").read_text()
    assert stored.startswith("[attempt 0, ") and stored.endswith("server-0: Succeeded. \n") and "Evaluation" in stored

    restarted = start(path, "server-0")
    assert "has already run" in restarted.stdout.readline()
    assert restarted.poll() is None
    restarted.terminate()
    restarted.communicate(timeout=20)
    assert restarted.returncode == 0


def talkative():
    def loss(model, batch):
        print("a word from the task")
        raise ValueError("an odd batch")

    return dataclasses.replace(tasks.mlp(), loss=loss)


def test_what_a_failing_stage_printed_is_kept_in_the_output_folder(attempt, tmp_path):
    spec = attempt.spec.model_copy(update={"task": f"{__name__}:talkative"})
    (path := tmp_path / "attempt.json").write_text(attempt.model_copy(update={"spec": spec}).model_dump_json())
    stage, server = start(path, "stage-0-0"), start(path, "server-0")
    live, _ = stage.communicate(timeout=200)
    server.communicate(timeout=200)
    for output in (live, (tmp_path / "out/logs/stage-0-0.log").read_text()):
        assert "a word from the task" in output and 'raise ValueError("an odd batch")' in output


def test_a_plan_from_a_later_version_is_refused_naming_both(attempt, tmp_path):
    document = attempt.to_json()
    document["plan"]["formatVersion"] = 7
    (path := tmp_path / "attempt.json").write_text(json.dumps(document))
    output, _ = start(path, "server-0").communicate(timeout=60)
    assert "Refused" in output and "format version 7" in output and f"up to {PLAN_VERSION}" in output


def test_server_0_serves_its_progress(tmp_path):
    spec = spec_of(tasks.mlp, epochs=10_000)
    with launch(spec, plan_for(spec, [1]), tmp_path, http_port=0) as running:
        run_until(running, lambda progress: progress.samples > 0)
        with urllib.request.urlopen(f"http://127.0.0.1:{running.http_ports['server-0']}{PROGRESS_PATH}") as page:
            progress = Progress.model_validate_json(page.read())
    assert progress.training and 0 < progress.samples < progress.total_samples == 610_000


def test_a_long_outcome_fits_a_termination_message_and_keeps_both_ends():
    progress = Progress(samples=5, metrics={f"metric-{index}": 0.5 for index in range(999)})
    texts = {"message": "ValueError: " + "語" * 9999, "traceback": "x" * 9999 + "the last line"}
    text = abridge(Outcome(process="stage-0-0", reason="UserCode", progress=progress, **texts))
    outcome = Outcome.model_validate_json(text)
    assert len(text) <= TERMINATION_BYTES and outcome.progress.samples == 5
    assert outcome.message.startswith("ValueError: 語") and outcome.traceback.endswith("the last line")


@pytest.mark.parametrize("containers", [1, 5, 6, 7, 12, 40])
def test_the_cause_survives_the_share_that_the_kubelet_leaves_each_container(containers):
    texts = {"message": "ValueError: " + "語" * 9999, "traceback": "x" * 9999}
    outcome = Outcome(process="stage-0-0", reason="Silent", culprit="stage-0-1", progress=Progress(samples=5), **texts)
    left = abridge(outcome)[: 12 * 1024 // containers].decode(errors="ignore")
    found = json.loads(left) if containers <= 6 else from_json(left, allow_partial="trailing-strings")
    assert (found["reason"], found["culprit"], found["message"][:13]) == ("Silent", "stage-0-1", "ValueError: 語")


def test_losing_a_peer_is_never_the_cause_when_there_is_another():
    reasons = ["Succeeded", "PeerLost", "Silent", "OutOfMemory", "UserCode"]
    outcomes = [Outcome(process="stage-0-0", reason=reason, time=time) for time, reason in enumerate(reasons)]
    assert [cause and cause.reason for cause in map(first_cause, (outcomes[:1], outcomes[:3], outcomes))] == [
        None,
        "Silent",
        "OutOfMemory",
    ]


def test_a_server_starts_without_the_libraries_that_only_stages_and_planners_need():
    script = "import sys, hetpipe.launch.pod.train, hetpipe.launch.process; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"sympy", "torch._dynamo", "transformers", "ortools", "kubernetes"}.isdisjoint(loaded)
