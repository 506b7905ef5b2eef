"""What an optimizer gets: its parameters, and state that was saved by their names, as release 1 saved all of it."""

import dataclasses

import pytest
import torch

from hetpipe.stage.optimizer import build_optimizers
from hetpipe.stage.optimizer_state import OptimizerState, StateMapper
from hetpipe_core.errors import HetPipeError
from tests.runtime import tasks

SAVED = OptimizerState({"weight": {"state": {"momentum_buffer": torch.tensor([3.0])}, "group": {}}})


class Counting(torch.optim.SGD):
    def state_dict(self):
        return super().state_dict() | {"count": 0}


class Wrapping(torch.optim.SGD):
    def state_dict(self):
        return {"inner": super().state_dict()}


def restored(kind):
    weight = torch.nn.Parameter(torch.zeros(1))
    optimizer = kind([weight], 0.1, momentum=0.9)
    notices = StateMapper([optimizer], {"weight": weight}, scheduled=False).load(SAVED)
    return optimizer.state[weight]["momentum_buffer"].item(), notices


def test_each_parameter_gets_its_state_and_the_user_hears_of_the_rest():
    assert restored(torch.optim.SGD) == (3, [])
    momentum, [notice] = restored(Counting)
    assert momentum == 3
    assert notice.startswith("Counting keeps state") and notice.endswith("starts afresh")


def test_a_state_dict_of_another_form_is_refused_by_name():
    with pytest.raises(HetPipeError, match="cannot resume: Wrapping keeps state"):
        restored(Wrapping)


def test_the_task_gets_its_parameters_in_the_models_own_order():
    task = tasks.head_first()
    named, given = list(task.model.named_parameters()), []
    build_optimizers(dataclasses.replace(task, optimizer=given.extend), named[2:] + named[:2])
    assert [name for name, _ in given] == [name for name, _ in named]


def test_the_user_hears_of_a_new_rate_that_a_whole_state_dict_overrules():
    weight = torch.nn.Parameter(torch.zeros(1))
    old, same, new = (StateMapper([Counting([weight], lr)], {"weight": weight}, False) for lr in (0.1, 0.1, 0.01))
    assert same.load(old.read()) == []
    assert new.load(old.read()) == ["Counting goes on with the checkpoint's lr of 0.1, not with 0.01"]
