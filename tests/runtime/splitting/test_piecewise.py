"""The comparison with the user's code holds one block at a time."""

import dataclasses
import weakref
from array import array

import pytest
import torch
from torch import nn

from hetpipe.loading import load_task
from hetpipe.splitting import check_split
from hetpipe.splitting.checks import comparison
from hetpipe.splitting.checks.piecewise import run_own_code, sketch
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.weights.absent import is_absent
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe.weights.subclasses import plain_parts
from tests.models import WIDTH, classifier, plain
from tests.runtime.splitting.pipelines import CPU, batch_of, eager_outcome, spec_of, task_from


def wide(frozen=False):
    """Built on the meta device, so that each visit makes a block's weights anew."""
    with torch.device("meta"):
        middle = [nn.Linear(128, 128).requires_grad_(not frozen) for _ in range(6)]
        model = nn.Sequential(nn.Linear(WIDTH, 128), *middle, nn.Linear(128, 3))
    task = classifier(model)
    return dataclasses.replace(task, model=model.float(), data=[(x.float(), label) for x, label in task.data])


@pytest.mark.parametrize("function", [plain.sharing, plain.baked, wide])
def test_sketches_are_those_of_the_plain_gradients(function):
    task = task_from(function)
    tensors, batch = ModelTensors(task.model), batch_of(task, [0, 1, 2])
    found = run_own_code(task, tensors, "train", batch, CPU)
    assert all(weight.grad is None for weight in tensors.trainable.values())
    expected = eager_outcome(task, tensors, "train", batch)["gradients"]
    torch.testing.assert_close(
        found.gradients, {name: sketch(value) for name, value in expected.items() if value.any()}
    )


@pytest.mark.parametrize("fields", [{}, {"args": {"frozen": True}, "frozenPrecision": "int8"}])
def test_no_blocks_weights_outlive_its_call(fields):
    spec = spec_of(wide, **fields)
    task, seen, most = load_task(spec), weakref.WeakSet(), array("i")  # of kinds that the check does not restore
    splitter = Splitter(task, 0, "blocks")

    def count(module, _):
        seen.add(plain_parts(module.weight)[0].untyped_storage())
        most.append(len(seen))

    for block in task.model[1:-1]:
        block.register_forward_pre_hook(count)
    check_split(splitter, spec)
    assert len(most) == 4 * 6 and max(most) == 1
    assert all(map(is_absent, task.model.parameters()))


def test_a_model_beyond_the_budget_gets_a_notice(monkeypatch):
    monkeypatch.setattr(comparison, "THOROUGH_VALUES", 0)
    monkeypatch.setitem(comparison.MOST_VALUES_MADE, "cpu", 1000)
    splitter = Splitter(task_from(wide), 0, "blocks")
    check_split(splitter, spec_of(wide))
    assert splitter.notices == ["the cut model is too large to be compared with your code on this device"]
