"""Under the isotropic merge, weights decay as fast as the user's optimizer has it."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam, AdamW, Muon

import hetpipe
from hetpipe.loading import load_task
from hetpipe.merging.decay import decay_set_aside, decay_share
from tests.runtime.harness import plan_for, spec_of, train

UNUSED = torch.eye(32)[4:] @ torch.linalg.qr(torch.randn(32, 32, generator=torch.Generator().manual_seed(0))).Q
"""Directions in which no input of `low_rank` lies."""


def low_rank():
    inputs = torch.randn(256, 32)
    return hetpipe.Task(
        model=nn.Linear(32, 32, bias=False),
        data=inputs - inputs @ UNUSED.T @ UNUSED,
        loss=lambda model, batch: (model(batch) - batch).square().mean(),
        optimizer=lambda named: SGD([p for _, p in named], 0.1, weight_decay=0.01),
    )


@pytest.mark.parametrize(
    "kind",
    [
        SGD,
        partial(SGD, momentum=0.9),
        partial(SGD, momentum=0.8, dampening=0.5),
        partial(SGD, momentum=0.8, nesterov=True),
        AdamW,
        partial(Adam, decoupled_weight_decay=True),
        Muon,
    ],
)
def test_the_share_is_what_a_step_without_a_gradient_takes(kind):
    weight = nn.Parameter(torch.ones(2, 2, dtype=torch.float64))
    weight.grad, optimizer = torch.zeros_like(weight), kind([weight], lr=0.01, weight_decay=0.001)
    for _ in range(80):
        before = weight[0, 0].item()
        optimizer.step()
    share = decay_share(optimizer, optimizer.param_groups[0])
    assert 1 - weight[0, 0].item() / before == pytest.approx(share, rel=0.01)


def test_decay_that_an_optimizer_normalises_with_the_gradient_is_not_counted():
    optimizer = Adam([nn.Parameter(torch.ones(2))], weight_decay=0.1)
    assert decay_share(optimizer, optimizer.param_groups[0]) == 0


def test_a_weight_that_was_held_still_shows_no_decay():
    steps = torch.tensor([0.0, -1.0])
    with decay_set_aside(steps, torch.tensor([0.25, 0.25])):
        assert steps.tolist() == [0, -0.75]
    assert steps.tolist() == [0, -1]


def test_directions_without_a_gradient_shrink_as_in_a_plain_loop(tmp_path):
    spec = spec_of(low_rank, batchSize=4, epochs=2, sync={"merge": "isotropic", "compression": "int4"})
    start = load_task(spec).model.weight.detach() @ UNUSED.T
    end = train(spec, plan_for(spec, [1, 1], wave_length=2), tmp_path).weights["weight"] @ UNUSED.T
    steps = 2 * 256 // (2 * 4)
    assert (end.norm() / start.norm()).item() == pytest.approx((1 - 0.1 * 0.01) ** steps, abs=0.005)
