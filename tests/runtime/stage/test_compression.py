"""Real jobs whose pushes and pulls are rounded."""

import pytest
import torch
from torch.nn import functional as F

from hetpipe.checkpoint.reader import read_state
from hetpipe.loading import load_task
from tests.runtime import tasks
from tests.runtime.harness import launch, plan_for, run_until, sent_bytes, spec_of, train


def test_int4_takes_at_most_four_and_a_half_bits_and_a_resumed_job_keeps_its_rule_and_ends_level(tmp_path):
    """Worker 0's first stage and worker 1 share a node, so their pushes for server 0 are relayed."""
    sync = {"merge": "isotropic", "compression": "int4"}
    spec = spec_of(tasks.mlp, args={"width": 160, "samples": 256, "lr": 0.002}, epochs=10_000, sync=sync)
    plan = plan_for(spec, [2, 1], wave_length=2, nodes={(0, 0): "node-1"})
    with launch(spec, plan, tmp_path, http_port=0, trace_dir=str(tmp_path)) as attempt:
        run_until(attempt, lambda progress: progress.minibatches >= 200)
        waves_before = attempt.progress.minibatches // 4 - 2
        sent = sent_bytes(attempt)
        waves_after = (tmp_path / "stage-1-0.jsonl").read_text().count('"name": "update"') // 2 + 1
        attempt.stop()
        stopped = attempt.wait()
    assert stopped.reason == "Stopped"
    # Each server's pulls go to two receivers, and server 1 also passes some of server 0's on.
    relayed = min(plan.stages[0].span[1], plan.servers[0].shard[0][1])
    pulled = sent["server-0"]["pull"] + sent["server-1"]["pull"]
    for size, weights in [
        (sent["stage-1-0"]["push"], plan.trainable_values),
        (pulled, 2 * plan.trainable_values + relayed),
    ]:
        assert 4.2 * waves_before < 8 * size / weights < 4.5 * waves_after

    silent = spec_of(tasks.mlp, args=spec.args, minibatches=attempt.progress.minibatches + 8)
    other = plan.sync.model_copy(update={"merge": "average", "compression": "none"})
    resumed = train(silent, plan.model_copy(update={"sync": other}), tmp_path)
    assert [read_state(path).rule for path in (tmp_path / "checkpoints").iterdir()] == [("isotropic", "int4")] * 2
    task = load_task(spec)
    task.model.load_state_dict(resumed.weights)
    x, y = task.eval_data.tensors
    # Each worker evaluated its share with its own weights.
    assert resumed.summary["evalLoss"] == pytest.approx(F.cross_entropy(task.model(x), y).item(), rel=1e-12)
    assert resumed.summary["evalLoss"] < resumed.summary["evaluations"][0]["evalLoss"] / 2


def test_every_step_arrives_whole_through_checkpoints_under_the_papers_rule(tmp_path):
    """A mark of 1 is no multiple of its block's scale, so it is whole only once the rounding errors have arrived."""
    sync = {"merge": "sum", "weightVersion": "uniform", "compression": "int4"}
    fields = {"batchSize": 2, "clipNorm": 0, "checkpoint": {"everyMinibatches": 16}}
    spec = spec_of(tasks.tallies, args={"samples": 131}, sync=sync, **fields)
    weights = train(spec, plan_for(spec, [2, 1], in_flight=2), tmp_path).weights
    assert len(list(tmp_path.glob("checkpoints/*/checkpoint.json"))) == 2
    for marks in weights.values():
        torch.testing.assert_close(marks[0], torch.ones_like(marks[0]), rtol=0, atol=1e-6)
