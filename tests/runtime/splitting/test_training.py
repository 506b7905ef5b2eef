"""Blocks in real processes."""

import pytest

from tests.models import huggingface, opaque
from tests.runtime.harness import assert_same_weights, plain_loop, plan_for, spec_of, train
from tests.runtime.splitting.test_metrics import continuation, generating

SYNCHRONOUS = {"sync": {"mode": "synchronous"}, "minibatches": 4}


def test_a_model_that_generates_trains_cut_and_reports_its_metric(tmp_path):
    spec = spec_of(generating, **SYNCHRONOUS)
    trained = train(spec, plan_for(spec, [[2, 4]], division="blocks", recompute=True), tmp_path)
    task = plain_loop(spec, 4)
    assert_same_weights(trained.weights, task, 1e-7)
    batches = [task.collate(task.eval_data[start : start + 4]) for start in (0, 4)]
    counts = [int(task.loss(task.model.eval(), batch)[1]) for batch in batches]
    values = [float(continuation(task.model, batch)["tokens"]) for batch in batches]
    expected = sum(value * count for value, count in zip(values, counts, strict=True)) / sum(counts)
    assert trained.summary["evaluations"][-1]["metrics"]["tokens"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "args"), [(huggingface.t5, {}), (huggingface.mixtral, {"balanced": True}), (opaque.packed_lstm, {})]
)
def test_blocks_give_a_plain_loops_weights(function, args, tmp_path):
    spec = spec_of(function, args=args, **SYNCHRONOUS)
    trained = train(spec, plan_for(spec, [3], division="blocks", recompute=True), tmp_path)
    assert_same_weights(trained.weights, plain_loop(spec, 4), 1e-6)
