"""Models that export would change, and most of them the division into blocks too.

Each line that must be named ends in `# here`.
"""

import copy
import random
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn

from tests.models import WIDTH, adamw, classifier, points


class Around(nn.Module):
    """Calls `middle(self, x)` between two layers."""

    def __init__(self, middle, **attributes):
        super().__init__()
        self.first, self.head, self.middle = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 3), middle
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x):
        return self.head(self.middle(self, self.first(x)))


def branch_on_data():
    def middle(model, x):
        return x.tanh() if x.mean() > 0 else x  # here

    return classifier(Around(middle))


def through_numpy():
    def middle(model, x):
        return x / np.abs(x.detach().numpy()).max()  # here

    return classifier(Around(middle))


def python_randomness():
    def middle(model, x):
        x = x.tanh()
        scale = random.uniform(0.9, 1.1)  # here
        return x * scale

    return classifier(Around(middle))


def numpy_randomness():
    def middle(model, x):
        return x * np.random.beta(2, 2)  # here

    return classifier(Around(middle))


def own_numpy_generator():
    def middle(model, x):
        return x if model.generator.random() < 0.999 else -x  # here

    return classifier(Around(middle, generator=np.random.default_rng(0)))


def own_torch_generator():
    def middle(model, x):
        return x * torch.rand(WIDTH, generator=model.generator)  # here

    return classifier(Around(middle, generator=torch.Generator()))


def step_counter():
    def middle(model, x):
        model.steps += 1  # here
        return x if model.steps < 1000 else x.tanh()

    return classifier(Around(middle, steps=0))


def counter_in_a_closure():
    steps = 0

    def middle(model, x):
        nonlocal steps
        steps += 1  # here
        return x * min(1, steps / 1000)

    return classifier(Around(middle))


def carried_tensor():
    def middle(model, x):
        x = x + model.carried
        model.carried = x.detach().mean(0)  # here
        return x

    return classifier(Around(middle, carried=torch.zeros(WIDTH)))


def tensor_hook():
    def middle(model, x):
        x.register_hook(torch.neg)  # here
        return x

    return classifier(Around(middle))


def module_hook():
    model = Around(lambda model, x: x)
    model.head.register_full_backward_hook(lambda module, inputs, outputs: (inputs[0] / 2,))  # here
    return classifier(model)


def parameter_hook():
    model = Around(lambda model, x: x)
    model.first.weight.register_hook(lambda gradient: gradient.tril())  # here
    return classifier(model)


def hook_on_a_tied_parameter():
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH))
    model[1].weight = model[0].weight
    model[0].weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))  # here
    return classifier(model)


def moving_teacher():
    student = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 3))
    model = nn.ModuleDict({"student": student, "teacher": copy.deepcopy(student).requires_grad_(False)})

    def follow(*_):
        for slow, fast in zip(model.teacher.parameters(), student.parameters(), strict=True):
            slow.data.lerp_(fast.data, 0.1)  # here

    def optimizer(named):
        made = adamw(named)
        made.register_step_post_hook(follow)
        return made

    def loss(model, batch):
        return (model.student(batch[0]) - model.teacher(2 * batch[0])).square().mean()

    return classifier(model, loss=loss, optimizer=optimizer)


def clipping_in_a_hook():
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 3))

    def clip(*_):
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)  # here

    def optimizer(named):
        made = adamw(named)
        made.register_step_pre_hook(clip)
        return made

    return classifier(model, optimizer=optimizer)


class Reporting(nn.Linear):
    def forward(self, x, report):
        report.rows += len(x)
        return super().forward(x)


class Reported(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(Reporting(WIDTH, WIDTH) for _ in range(2))

    def forward(self, x):
        report = SimpleNamespace(rows=0)
        for layer in self.layers:
            x = layer(x, report)
        return x / float(report.rows or 1)


def results_left_in_an_object():
    return classifier(Reported())


def gradient_penalty():
    def middle(model, x):
        return x + torch.autograd.grad(x.square().sum(), x, create_graph=True)[0]  # here

    return classifier(Around(middle))


class Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, function):
        return function(x)

    @staticmethod
    def backward(ctx, gradient):
        return gradient, None


def function_given_code():
    def middle(model, x):
        return Apply.apply(x, torch.sign)  # here

    return classifier(Around(middle))


class Clamped(nn.Linear):
    def forward(self, x):
        self.weight.data.clamp_(-0.1, 0.1)  # here
        return super().forward(x)


def parameter_changed():
    return classifier(Clamped(WIDTH, 3))


def memory_from_the_second_call():
    def middle(model, x):
        result = x if model.previous is None else x + model.previous
        model.previous = x.detach().mean(0)
        return result

    return classifier(Around(middle, previous=None))


def growing_list():
    def middle(model, x):
        model.history.append(x.detach())
        return x if len(model.history) < 1000 else -x

    return classifier(Around(middle, history=[]))


def unseeded_generator():
    return classifier(Around(lambda model, x: x * np.random.default_rng().uniform(1, 100)))


class Merging(nn.Linear):
    """Like some LoRA layers, it adds its adapter to its weight when it is switched to eval mode."""

    def __init__(self):
        super().__init__(WIDTH, 3)
        self.adapter = nn.Parameter(torch.ones(3, WIDTH).tril())

    def train(self, mode=True):
        if mode != self.training:
            self.weight.data += -self.adapter.data if mode else self.adapter.data
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (x @ self.adapter.T if self.training else 0)


def merged_for_evaluation():
    return classifier(Merging(), eval_data=points())


def inference_block():
    def middle(model, x):
        with torch.inference_mode():
            doubled = 2 * x
        return x + doubled

    return classifier(Around(middle))
