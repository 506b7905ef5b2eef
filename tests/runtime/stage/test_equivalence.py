"""Split, multi-process training gives the weights of a plain loop."""

import math
from collections import Counter

import pytest
import torch
from torch.nn import functional as F

from tests.runtime import tasks
from tests.runtime.harness import (
    assert_same_weights,
    history_of,
    launch,
    plain_loop,
    plan_for,
    run_until,
    sent_bytes,
    spec_of,
    train,
)

SYNCHRONOUS = {"mode": "synchronous"}


@pytest.mark.parametrize(
    ("fields", "layout"),
    [
        pytest.param({}, {"workers": [2, 2], "in_flight": 2}, id="equal workers"),
        pytest.param(
            {"args": {"tied": True}, "clipNorm": 0.3},
            {"workers": [3, 1, [4]], "in_flight": 2, "wave_length": 3, "batch_sizes": [3, 7, 2], "servers": 3},
            id="unequal workers, tied and clipped",
        ),
        pytest.param(
            {"args": {"sgd": True}, "loaderProcesses": 1},
            {"workers": [1, 1, 1], "nodes": {(1, 0): "node-0"}, "wave_length": 2, "samples_per_wave": 20},
            id="relayed pushes, a step kept from an earlier plan, loader processes",
        ),
        pytest.param({}, {"workers": [3], "in_flight": 3, "recompute": True}, id="one pipeline that recomputes"),
        pytest.param(
            {"args": {"tied": True}, "clipNorm": 0.3},
            {"workers": [4, 1], "wave_length": 2, "batch_sizes": [6, 2], "microbatches": 3, "recompute": True},
            id="microbatches, some of them empty",
        ),
        pytest.param({"args": {"samples": 5}}, {"workers": [2, 1, 1], "in_flight": 2}, id="less data than a wave"),
    ],
)
def test_synchronous_mode_equals_a_plain_loop(fields, layout, tmp_path):
    spec = spec_of(tasks.mlp, epochs=3, sync=SYNCHRONOUS, **fields)
    plan = plan_for(spec, **layout)
    trained = train(spec, plan, tmp_path)
    plain = plain_loop(spec, plan.sync.samples_per_wave)
    assert_same_weights(trained.weights, plain, 1e-9)
    x, y = plain.eval_data.tensors
    scores = plain.model.eval()(x).detach()
    assert trained.summary["evalLoss"] == pytest.approx(F.cross_entropy(scores, y).item())
    assert trained.summary["metrics"]["accuracy"] == pytest.approx((scores.argmax(1) == y).double().mean().item())
    assert trained.summary["samples"] == 3 * len(plain.data)
    waves, steps = [row for row in history_of(tmp_path) if "loss" in row], math.ceil(3 * len(plain.data) / 4)
    rates = [0.005 * (1 + math.cos(math.pi * (row["samples"] // 4) / steps)) for row in waves[:-1]]
    assert [row["learningRate"] for row in waves] == pytest.approx([0.01, *rates])


@pytest.mark.parametrize(("stages", "microbatches"), [(1, 1), (3, 1), (4, 4)])
def test_wsp_with_one_worker_and_one_minibatch_in_flight_equals_a_plain_loop(stages, microbatches, tmp_path):
    spec = spec_of(tasks.mlp, args={"tied": microbatches > 1}, minibatches=37, clipNorm=0)
    trained = train(spec, plan_for(spec, [stages], wave_length=3, microbatches=microbatches), tmp_path)
    assert_same_weights(trained.weights, plain_loop(spec, spec.batch_size), 1e-9)
    assert trained.summary["minibatches"] == 37


def test_recomputing_changes_neither_dropout_nor_batch_norm(tmp_path):
    spec = spec_of(tasks.mlp, args={"samples": 64, "dropout": 0.3, "batch_norm": True}, sync=SYNCHRONOUS)
    kept, recomputed = (
        train(spec, plan_for(spec, [3], in_flight=3, recompute=recompute), tmp_path / str(recompute))
        for recompute in (False, True)
    )
    assert_same_weights(recomputed.weights, kept.weights, 0)
    assert kept.weights["1.num_batches_tracked"] == 16


def test_batch_norm_statistics_are_averaged_over_workers_by_their_samples(tmp_path):
    spec = spec_of(tasks.mlp, args={"samples": 8, "batch_norm": True}, shuffle=False)
    trained = train(spec, plan_for(spec, [2, 1], batch_sizes=[6, 2]), tmp_path)
    untrained = plain_loop(spec_of(tasks.mlp, args={**spec.args, "lr": 0}), 8)
    torch.testing.assert_close(trained.weights["1.running_mean"], untrained.model[1].running_mean)
    assert trained.weights["1.num_batches_tracked"] == 1


def test_frozen_weights_are_neither_pushed_nor_pulled(tmp_path):
    spec = spec_of(tasks.mostly_frozen, epochs=10_000)
    with launch(
        spec, plan_for(spec, [2, 1], in_flight=2, servers=1, slowdowns={(1, 0): 50}), tmp_path, http_port=0
    ) as attempt:
        run_until(attempt, lambda progress: progress.minibatches >= 12)
        sent = sum(sent_bytes(attempt).values(), Counter())
    assert 0 < sent["push"] + sent["pull"] < 300 * 300 * 8, "all waves together outweigh one frozen layer"


@pytest.mark.parametrize(
    ("sync", "layout"),
    [(SYNCHRONOUS, {"in_flight": 2, "wave_length": 4}), ({}, {"microbatches": 4}), ({}, {"in_flight": 3})],
    ids=["synchronous", "microbatches", "stashing"],
)
def test_a_tied_weight_and_its_gradient_travel_directly_and_once_a_step(sync, layout, tmp_path):
    spec = spec_of(tasks.mlp, args={"tied": True, "width": 200, "samples": 64}, epochs=10_000, sync=sync)
    plan = plan_for(spec, [[2, 3]], **layout, slowdowns={(0, 1): 5})
    with launch(spec, plan, tmp_path, http_port=0, trace_dir=str(tmp_path)) as attempt:
        run_until(attempt, lambda progress: progress.minibatches >= 24)
        sent = sent_bytes(attempt)
        steps = (tmp_path / "stage-0-0.jsonl").read_text().count('"name": "update"') + plan.in_flight + 1
    size = 200 * 200 * 8
    assert 5 * size < sent["stage-0-0"]["tied"] < 1.01 * size * (steps + 1)  # once more for the evaluation
    assert 5 * size < sent["stage-0-2"]["tied"] < 1.01 * size * steps
    assert sent["stage-0-1"].total() < steps * size / 3
