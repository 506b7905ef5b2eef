"""Real processes train a model that none of them holds whole."""

import tempfile

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe
from hetpipe.loading import load_task
from hetpipe.weights.model_tensors import ModelTensors
from tests.runtime import harness
from tests.runtime.harness import assert_same_weights, plain_loop, plan_for, spec_of, train
from tests.runtime.weights import models
from tests.runtime.weights.models import CPU

WIDTH = 256


class Adapted(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Linear(WIDTH, WIDTH).requires_grad_(False)
        self.down, self.up = nn.Linear(WIDTH, 2, bias=False), nn.Linear(2, WIDTH, bias=False)

    def forward(self, x):
        return x + torch.tanh(self.base(x) + self.up(self.down(x)))


def network():
    model = nn.Sequential(nn.Embedding(40, WIDTH), *(Adapted() for _ in range(4)), nn.Linear(WIDTH, 40, bias=False))
    model[-1].weight = model[0].weight.requires_grad_(False)
    return model


def on_meta(weights=None):
    with torch.device("meta"):
        model = network()
    ids = torch.arange(24)
    return hetpipe.Task(
        model=model,
        weights=weights,
        initialize=lambda module: nn.init.normal_(module.weight, std=0.05),
        data=TensorDataset(ids, (ids * 7) % 40),
        loss=lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]),
        optimizer=lambda named: torch.optim.SGD([parameter for _, parameter in named], 0.05, momentum=0.5),
    )


def placed_task(spec):
    task = load_task(spec)
    tensors = ModelTensors(task.model)
    tensors.place(tensors.tensors, CPU)
    return task


@pytest.mark.parametrize(
    ("stages", "division", "precision", "from_file"),
    [
        (3, "operators", "nf4", True),
        (1, "operators", "int8", True),
        (3, "blocks", "bf16", False),
        pytest.param(3, "blocks", None, True, marks=pytest.mark.slow),
        pytest.param(3, "operators", None, False, marks=pytest.mark.slow),
    ],
)
def test_a_resumed_job_equals_a_plain_loop(stages, division, precision, from_file, tmp_path, monkeypatch):
    base = {
        name: (weight * 0.1).bfloat16() for name, weight in network().named_parameters() if not weight.requires_grad
    }
    save_file(base, tmp_path / "base.safetensors")
    args, out = {"weights": str(tmp_path / "base.safetensors")} if from_file else {}, tmp_path / "out"
    for epochs in (1, 2):
        spec = spec_of(on_meta, args=args, epochs=epochs, frozenPrecision=precision, sync={"mode": "synchronous"})
        weights = train(spec, plan_for(spec, [stages], division=division), out).weights

    start = load_task(spec).model.state_dict()
    monkeypatch.setattr(harness, "load_task", placed_task)
    trained = {name: weight for name, weight in plain_loop(spec, 4).model.named_parameters() if weight.requires_grad}
    assert not any(torch.equal(weight, start[name]) for name, weight in trained.items())
    assert_same_weights(weights, start | trained)
    if from_file:
        assert all(torch.equal(weights[name], weight.float()) for name, weight in base.items())
        stored = [key for path in out.glob("checkpoints/**/*.safetensors") for key in load_file(path)]
        assert stored and not any(key.endswith(tuple(base)) for key in stored)


def quantised(library, folder):
    with tempfile.TemporaryDirectory(dir=folder) as base:
        model = getattr(models, f"quantised_by_{library}")(base)
    return hetpipe.Task(
        model=model,
        data=models.IDS.repeat(2, 1),
        loss=models.loss_of,
        optimizer=lambda named: torch.optim.SGD([parameter for _, parameter in named], 0.1),
    )


@pytest.mark.slow
@pytest.mark.parametrize("library", ["bitsandbytes", "torchao"])
def test_a_model_that_the_task_quantised_trains_cut_and_resumes(library, tmp_path):
    args = {"library": library, "folder": str(tmp_path)}
    for epochs in (1, 2):
        spec = spec_of(quantised, args=args, epochs=epochs, sync={"mode": "synchronous"})
        weights = train(spec, plan_for(spec, [3], division="blocks"), tmp_path / "out").weights
    expected = ModelTensors(plain_loop(spec, 4).model)
    assert_same_weights(weights, expected.stored(expected.tensors))
