"""The history, the best checkpoint, patience, the moving average, and checkpoints in the background."""

import json
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

from hetpipe.checkpoint.format import Evaluated
from hetpipe.checkpoint.reader import first_whole, list_checkpoints
from hetpipe.checkpoint.writer import CheckpointWriter
from hetpipe.coordinator.criterion import Criterion
from hetpipe.launch.local import child, launcher
from hetpipe.loading import load_task
from hetpipe_core.errors import HetPipeError
from tests.runtime import habits, tasks
from tests.runtime.harness import (
    assert_same_weights,
    attempt_outcome,
    history_of,
    launch,
    plain_loop,
    plan_for,
    run_until,
    spec_of,
    train,
)

SYNCHRONOUS = {"mode": "synchronous"}


def test_the_history_and_the_average_are_a_plain_loops_across_a_resume(tmp_path):
    out, args = tmp_path / "out", {"folder": str(tmp_path), "metric": "right", "tied": True}
    for epochs, workers in ((1, [2, 1]), (2, [1, 3])):
        spec = spec_of(habits.mixed, args=args, epochs=epochs, ema=0.8, sync=SYNCHRONOUS)
        summary = train(spec, plan_for(spec, workers), out).summary
    average = load_task(spec).model.state_dict()
    average = {name: value.clone() for name, value in average.items()}
    plain_loop(spec, 8, after_step=lambda model: [average[k].lerp_(v, 0.2) for k, v in model.state_dict().items()])
    assert_same_weights(load_file(out / "model-ema.safetensors"), average, 1e-9)

    rows, logged = history_of(out), [json.loads(line) for line in (tmp_path / "rows.jsonl").read_text().splitlines()]
    waves = [row for row in rows if "loss" in row]
    assert [row["samples"] for row in waves] == list(range(8, 97, 8))
    assert waves == [row for row in logged if "loss" in row] and logged[-1] == rows[-1]
    assert [row["samples"] for row in rows if "evalLoss" in row] == [0, 48, 96]
    assert [entry["samples"] for entry in summary["evaluations"]] == [0, 48, 96]
    assert {row["learningRate"] for row in waves} == {0.05} and waves[0]["time"]["compute"] > 0

    task, order = load_task(spec), np.random.RandomState([0, 0]).permutation(habits.SAMPLES).tolist()
    first = torch.utils.data.default_collate([task.data[index] for index in order[:8]])
    (loss := task.loss(task.model, first)).backward()
    norm = torch.nn.utils.get_total_norm([parameter.grad for parameter in task.model.parameters()])
    assert (waves[0]["loss"], waves[0]["gradientNorm"]) == pytest.approx((loss.item(), norm.item()))

    again = attempt_outcome(spec, plan_for(spec, [1], wave_length=2), out).progress
    assert "nothing left to train" in again.warnings[-1] and again.eval_loss == summary["evalLoss"]


def test_under_wsp_the_average_follows_the_merged_weights(tmp_path):
    spec = spec_of(habits.mixed, args={"optimizer": "rebinding"}, batchSize=6, clipNorm=0, ema=0.7)
    train(spec, plan_for(spec, [2, 1]), tmp_path)
    average = {name: value.clone() for name, value in load_task(spec).model.state_dict().items()}
    plain_loop(spec, 12, after_step=lambda model: [average[k].lerp_(v, 0.3) for k, v in model.state_dict().items()])
    assert_same_weights(load_file(tmp_path / "model-ema.safetensors"), average, 1e-9)


def test_patience_ends_the_job_and_the_best_weights_are_kept(tmp_path):
    fields = {"evaluation": {"everyMinibatches": 16, "patience": 3}, "sync": SYNCHRONOUS}
    checkpoint = {"keepBest": "evalLoss", "keep": 1, "everyMinibatches": 16}
    spec = spec_of(tasks.mlp, args={"lr": 0.05}, epochs=300, checkpoint=checkpoint, **fields)
    summary = train(spec, plan_for(spec, [2], wave_length=4), tmp_path).summary
    losses = [entry["evalLoss"] for entry in summary["evaluations"]]
    assert 0 < losses.index(min(losses)) == len(losses) - 4 and summary["samples"] < 300 * 61
    task = load_task(spec)
    task.model.load_state_dict(load_file(tmp_path / "model-best.safetensors"))
    assert task.loss(task.model.eval(), task.eval_data.tensors).item() == pytest.approx(min(losses))
    assert len(list_checkpoints(tmp_path)) == 2 and history_of(tmp_path)[-2]["event"] == "patience"


def wrapped(frozen_head=False):
    task = tasks.mlp()
    task.model[0] = checkpoint_wrapper(task.model[0])
    task.model[-1].requires_grad_(not frozen_head)
    return task


def test_a_second_phase_keeps_the_first_ones_trained_weights_and_averages_under_the_models_own_keys(tmp_path):
    fields = {"ema": 0.9, "output": {"weights": "trainable"}}
    first = spec_of(wrapped, minibatches=4, **fields)
    head = train(first, plan_for(first, [1]), tmp_path).weights
    average = load_file(tmp_path / "model-ema.safetensors")["0.weight"]
    assert not torch.allclose(average, head["0.weight"])

    second = spec_of(wrapped, args={"frozen_head": True}, minibatches=5, **fields)
    weights = train(second, plan_for(second, [1]), tmp_path).weights
    assert weights.keys() == head.keys() == load_task(second).model.state_dict().keys()
    expected = average.lerp(weights["0.weight"], 0.1)
    torch.testing.assert_close(load_file(tmp_path / "model-ema.safetensors")["0.weight"], expected)


def test_the_best_is_the_first_highest_or_lowest_value():
    values = [0.5, None, 0.9, 0.2, 0.9]
    evaluations = [Evaluated(samples=0, seconds=0, eval_loss=1, metrics={"f1": v} if v else {}) for v in values]
    for name, since in (("max:f1", 2), ("f1", 1), ("evalLoss", 4)):
        assert Criterion(spec_of("a:b", checkpoint={"keepBest": name}), True).since_best(evaluations) == since
    with pytest.raises(HetPipeError, match="names 'f2', but evaluations give only evalLoss, f1"):
        Criterion(spec_of("a:b", checkpoint={"keepBest": "max:f2"}), True).check(["f1"])
    with pytest.raises(HetPipeError, match="keepBest needs evaluations"):
        Criterion(spec_of("a:b", checkpoint={"keepBest": "f1"}), False)


def train_on_a_stuck_disk(send, attempt, *rest):
    """Its writes wait until the output folder holds a file named go."""
    add = CheckpointWriter.add

    def slow_add(writer, tensors):
        while not Path(attempt.output_dir, "go").exists():
            time.sleep(0.02)
        add(writer, tensors)

    CheckpointWriter.add = slow_add
    child.train(send, attempt, *rest)


def test_training_goes_on_while_a_checkpoint_of_an_earlier_wave_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(launcher, "train", train_on_a_stuck_disk)
    spec = spec_of(habits.mixed, epochs=2, checkpoint={"everyMinibatches": 12}, sync=SYNCHRONOUS)
    with launch(spec, plan_for(spec, [2, 1]), tmp_path) as attempt:
        run_until(attempt, lambda progress: progress.samples == 96)
        assert not list_checkpoints(tmp_path)
        (tmp_path / "go").touch()
        assert attempt.wait().reason == "Succeeded"
    earlier = first_whole(list_checkpoints(tmp_path)[1:], pytest.fail)
    weights = {key.removeprefix("weights/"): value for key, value in earlier.tensors(lambda key: "weights/" in key)}
    assert_same_weights(weights, plain_loop(spec.model_copy(update={"epochs": 1}), 8), 1e-9)
