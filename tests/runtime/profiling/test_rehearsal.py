"""The rehearsal finds tasks that would train wrongly, and leaves the others alone."""

import dataclasses
import random

import pytest
import torch
from torch import nn

from hetpipe.profiling.layered import LayeredModel
from hetpipe.profiling.rehearsal import rehearse
from hetpipe.splitting import Unsplittable
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.stage.optimizer import StageOptimizer
from hetpipe_core.errors import HetPipeError
from tests.models import huggingface, plain
from tests.runtime import tasks
from tests.runtime.profiling.test_memory import Hoarding, schedule_free
from tests.runtime.profiling.test_profile import profile_of
from tests.runtime.splitting.pipelines import CPU, spec_of, task_from


def rehearsed(task, division="operators"):
    return rehearse(LayeredModel(task, Splitter(task, 0, division), CPU), spec_of(tasks.mlp))


def with_optimizer(make, **args):
    return dataclasses.replace(task_from(tasks.mlp, **args), optimizer=lambda named: make([p for _, p in named]))


def in_bf16():
    task = tasks.mlp(double=False, tied=True)
    loss = lambda model, batch: nn.functional.cross_entropy(model(batch[0].bfloat16()).float(), batch[1])  # noqa: E731
    return dataclasses.replace(task, model=task.model.bfloat16(), loss=loss)


@pytest.mark.parametrize(
    "task",
    [
        lambda: task_from(tasks.mlp, double=False, dropout=0.5, batch_norm=True, tied=True),
        lambda: task_from(in_bf16),
        lambda: with_optimizer(schedule_free, double=False),
        lambda: with_optimizer(lambda weights: [torch.optim.Adam(weights[::2]), torch.optim.SGD(weights[1::2], 0.1)]),
        lambda: task_from(plain.padded_text),
    ],
)
def test_dropout_and_rounding_raise_no_alarm(task):
    assert rehearsed(task()) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpt2", "lora", "llama", "bert", "t5", "resnet", "vit"])
def test_library_models_raise_no_alarm(name):
    profile = profile_of(getattr(huggingface, name), None)
    assert profile.unsplittable is None
    assert not [notice for notice in profile.notices if "plain loop" in notice or "resumes" in notice]


class Normalised(torch.optim.SGD):
    """Its step has a fixed length over all the weights that it has."""

    def step(self):
        gradients = [weight.grad for weight in self.param_groups[0]["params"]]
        torch._foreach_div_(gradients, torch.nn.utils.get_total_norm(gradients))
        super().step()


def normalised():
    return dataclasses.replace(tasks.mlp(), optimizer=lambda named: Normalised([p for _, p in named], 0.1))


def test_an_optimizer_that_couples_all_weights_keeps_the_model_whole():
    profile = profile_of(normalised)
    assert len(profile.layers) == 1
    assert "in a rehearsal of 3 steps on several stages" in profile.unsplittable


def test_a_hook_that_reads_another_stages_weight_is_named():
    task = task_from(tasks.mlp)

    def optimizer(named):
        made = torch.optim.SGD(named, 0.1)
        made.register_step_post_hook(lambda *_: task.model[0].bias.data.mul_(0.9))
        return made

    with pytest.raises(Unsplittable, match=r"uses 0\.bias on a stage that does not hold it"):
        rehearsed(dataclasses.replace(task, optimizer=optimizer))


def test_state_that_a_checkpoint_would_miss_gets_a_notice():
    (notice,) = rehearsed(with_optimizer(Hoarding))
    assert "state_dict" in notice


def test_a_task_that_differs_from_itself_is_not_blamed():
    class Jittery(torch.optim.SGD):
        def step(self):
            self.param_groups[0]["lr"] = random.SystemRandom().random()
            super().step()

    (notice,) = rehearsed(with_optimizer(Jittery))
    assert "two plain loops give different weights" in notice


def test_a_difference_that_remains_without_cuts_is_refused(monkeypatch):
    step = StageOptimizer.step
    monkeypatch.setattr(StageOptimizer, "step", lambda self, gradients, _, offset: step(self, gradients, 0.99, offset))
    with pytest.raises(HetPipeError, match="would not train as it does in a plain loop") as refusal:
        rehearsed(task_from(tasks.mlp, sgd=True))
    assert not isinstance(refusal.value, Unsplittable)
