"""No failure hangs a job or loses its work."""

import signal

import pytest
import torch

from hetpipe.checkpoint.reader import first_whole, list_checkpoints
from tests.runtime import tasks
from tests.runtime.faults import check_blame, fill, small_disk, strike
from tests.runtime.harness import (
    assert_same_weights,
    attempt_outcome,
    launch,
    plan_for,
    run_until,
    spec_of,
    train,
)

EVERY_SECOND = {"everySeconds": 1}


def test_a_synchronous_run_ends_with_the_same_weights_after_many_faults(tmp_path):
    args = {"samples": 64, "dropout": 0.2, "batch_norm": True, "double": False}
    fields = {"sync": {"mode": "synchronous"}, "checkpoint": EVERY_SECOND, "network": {"timeoutSeconds": 4}}
    spec = spec_of(tasks.mlp, args=args, epochs=40, **fields)
    layout = {"workers": [2, 1, 1], "in_flight": 2}
    unbroken = train(spec, plan_for(spec, **layout), tmp_path / "unbroken")
    slow = plan_for(spec, **layout, slowdowns={(1, 0): 40})
    for victim, number, moment, delay in [
        ("stage-0-1", signal.SIGKILL, "start-up", 0.1),
        ("stage-1-0", signal.SIGKILL, "after a checkpoint", 0.2),
        ("server-0", signal.SIGKILL, "checkpoint", 0),
        ("server-1", signal.SIGSTOP, "after a checkpoint", 0.2),
        ("server-0", signal.SIGSTOP, "training", 0.2),
    ]:
        check_blame(strike(spec, slow, tmp_path / "broken", victim, number, moment, delay), victim, number)
    assert list_checkpoints(tmp_path / "broken")
    resumed = train(spec, plan_for(spec, **layout), tmp_path / "broken")
    assert_same_weights(resumed.weights, unbroken.weights, 0)
    assert resumed.summary["minibatches"] == unbroken.summary["minibatches"]


def test_sigterm_checkpoints_and_other_plans_go_on_without_skipping_or_repeating_a_sample(tmp_path):
    sync = {"merge": "sum", "clockDistance": 1}
    spec = spec_of(tasks.tallies, args={"samples": 301}, epochs=3, batchSize=2, clipNorm=0, sync=sync)
    done = 0
    for victim, workers, batch_sizes in [("stage-1-0", [2, 3], None), ("server-1", [1, [2], 1], [1, 2, 3])]:
        plan = plan_for(spec, workers, in_flight=2, wave_length=3, batch_sizes=batch_sizes, slowdowns={(1, 0): 30})
        with launch(spec, plan, tmp_path) as attempt:
            run_until(attempt, lambda progress, done=done: progress.samples > done + 20)
            attempt.children[victim].process.terminate()
            assert attempt.wait().reason == "Stopped"
            assert {outcome.reason for outcome in attempt.outcomes.values()} == {"Stopped"}
            assert done < attempt.progress.checkpoint_samples == attempt.progress.samples < 903
            done = attempt.progress.samples
    trained = train(spec, plan_for(spec, [1]), tmp_path)
    for marks in trained.weights.values():
        assert torch.equal(marks[0], torch.full((301,), 3.0, dtype=torch.float64))


def test_a_full_disk_is_named_and_the_last_checkpoint_stays(tmp_path):
    with small_disk(tmp_path / "disk", 2) as disk:
        if disk is None:
            pytest.skip("mounting a small file system needs root")
        spec = spec_of(tasks.mlp, epochs=2)
        plan = plan_for(spec, [1, 1])
        train(spec, plan, disk / "out")
        ballast = fill(disk, spare_bytes=16384)
        longer = spec_of(tasks.mlp, epochs=4)
        outcome = attempt_outcome(longer, plan, disk / "out")
        assert outcome.reason == "Storage" and "No space left on device" in outcome.message
        assert [path.name for path in list_checkpoints(disk / "out")] == ["000001"]
        ballast.unlink()
        summary = train(longer, plan, disk / "out").summary
        assert [entry["samples"] for entry in summary["evaluations"]] == [0, 122, 244]


@pytest.mark.parametrize(
    ("fault", "reason", "words"),
    [
        ("nan", "NotFinite", "it arose in the forward pass of stage-1-0 (the sample at index 20 of Task.data"),
        ("gradient", "NotFinite", "it arose in the backward pass of stage-"),
        ("update", "NotFinite", "weight NaN or infinite"),
        ("memory", "OutOfMemory", "allocate"),
        ("different", "Refused", "0.weight differs between stage-0-0 and stage-1-0"),
    ],
)
def test_a_failure_is_named_and_nothing_bad_is_saved(fault, reason, words, tmp_path):
    spec = spec_of(tasks.faulty, args={"fault": fault}, shuffle=False, checkpoint={"everyMinibatches": 1})
    outcome = attempt_outcome(spec, plan_for(spec, [1, 2]), tmp_path)
    assert outcome.reason == reason, outcome
    assert words in outcome.message
    saved = first_whole(list_checkpoints(tmp_path), pytest.fail)
    if fault in ("nan", "memory"):
        assert fault == "memory" or saved.state.history.samples == 16
        assert saved is None or all(tensor.isfinite().all() for _, tensor in saved.tensors(lambda _: True))
    else:
        assert saved is None
