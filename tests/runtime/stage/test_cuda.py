"""Whole jobs on real GPUs. Stages share cards when there are few, except under NCCL, which forbids that."""

import pytest
import torch

from hetpipe_core.formats.attempt import stage_ids
from tests.runtime import tasks
from tests.runtime.harness import assert_same_weights, plain_loop, plan_for, spec_of, train

CARDS = torch.cuda.device_count()
pytestmark = pytest.mark.skipif(not CARDS, reason="needs a GPU")


def train_on_gpus(spec, out, workers, **layout):
    plan = plan_for(spec, workers, in_flight=2, **layout)
    return plan, train(spec, plan, out, cards={str(me): me.stage % CARDS for me in stage_ids(plan)})


@pytest.mark.parametrize(
    "backend", ["gloo", pytest.param("nccl", marks=pytest.mark.skipif(CARDS < 2, reason="needs two GPUs"))]
)
def test_synchronous_mode_equals_a_plain_loop_and_resumes(backend, tmp_path):
    fields = {"devices": {"kind": "gpu"}, "network": {"backend": backend}, "sync": {"mode": "synchronous"}}
    spec = spec_of(tasks.mlp, args={"tied": True, "width": 200}, epochs=3, **fields)
    plan, trained = train_on_gpus(spec, tmp_path, [2, 1], recompute=True)
    assert_same_weights(trained.weights, plain_loop(spec, plan.sync.samples_per_wave))
    _, resumed = train_on_gpus(spec.model_copy(update={"epochs": 4}), tmp_path, [2, 2])
    assert resumed.summary["samples"] == 4 * 61


@pytest.mark.parametrize("sync", [{"clockDistance": 1}, {"merge": "isotropic", "compression": "int4"}])
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_wsp_learns(precision, sync, tmp_path):
    fields = {"devices": {"kind": "gpu"}, "precision": precision, "sync": sync, "loaderProcesses": 1}
    spec = spec_of(tasks.mlp, args={"double": False, "samples": 256, "batch_norm": True}, epochs=8, **fields)
    first, last = train_on_gpus(spec, tmp_path, [2, 2])[1].summary["evaluations"]
    assert last["evalLoss"] < first["evalLoss"] * 0.8
