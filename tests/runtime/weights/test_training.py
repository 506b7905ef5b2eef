"""Real processes train a model that none of them holds whole."""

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
    ("stages", "precision", "from_file"),
    [
        (3, "nf4", True),
        (1, "int8", True),
        (3, None, False),
        pytest.param(3, None, True, marks=pytest.mark.slow),
        pytest.param(2, "bf16", False, marks=pytest.mark.slow),
    ],
)
def test_stages_and_a_resume_give_a_plain_loops_weights(stages, precision, from_file, tmp_path, monkeypatch):
    base = {
        name: (weight * 0.1).bfloat16() for name, weight in network().named_parameters() if not weight.requires_grad
    }
    save_file(base, tmp_path / "base.safetensors")
    args, out = {"weights": str(tmp_path / "base.safetensors")} if from_file else {}, tmp_path / "out"
    for epochs in (1, 2):
        spec = spec_of(on_meta, args=args, epochs=epochs, frozenPrecision=precision, sync={"mode": "synchronous"})
        weights = train(spec, plan_for(spec, [stages]), out).weights

    start = load_task(spec).model.state_dict()
    monkeypatch.setattr(harness, "load_task", placed_task)
    trained = {name: weight for name, weight in plain_loop(spec, 4).model.named_parameters() if weight.requires_grad}
    assert not any(torch.equal(weight, start[name]) for name, weight in trained.items())
    assert_same_weights(weights, start | trained)
    if from_file:
        assert all(torch.equal(weights[name], weight.float()) for name, weight in base.items())
        stored = [key for path in out.glob("checkpoints/**/*.safetensors") for key in load_file(path)]
        assert stored and not any(key.endswith(tuple(base)) for key in stored)
