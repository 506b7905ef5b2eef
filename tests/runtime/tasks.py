"""Small tasks for the tests of the runtime. The zoo of model kinds is in tests/models."""

import dataclasses
import json
import os
from pathlib import Path

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe


def mlp(samples=61, width=12, double=True, dropout=0.0, batch_norm=False, sgd=False, lr=0.01, tied=False):
    layers = [nn.Linear(6, width)]
    for _ in range(3):
        layers += [nn.BatchNorm1d(width)] * batch_norm + [nn.Tanh(), nn.Dropout(dropout), nn.Linear(width, width)]
    model = nn.Sequential(*layers, nn.Tanh(), nn.Linear(width, 3))
    if tied:
        linears = [layer for layer in model if isinstance(layer, nn.Linear)]
        linears[3].weight = linears[1].weight
    x = torch.randn(samples + 22, 6)
    y = (x @ torch.randn(6, 3)).argmax(1)
    if double:
        model, x = model.double(), x.double()

    def optimizer(named):
        groups = [
            {"params": [p for name, p in named if name.endswith("weight")], "weight_decay": 0.05},
            {"params": [p for name, p in named if name.endswith("bias")], "weight_decay": 0.0, "lr": 2 * lr},
        ]
        return torch.optim.SGD(groups, lr, momentum=0.9) if sgd else torch.optim.AdamW(groups, lr)

    return hetpipe.Task(
        model=model,
        data=TensorDataset(x[:samples], y[:samples]),
        eval_data=TensorDataset(x[samples:], y[samples:]),
        loss=lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]),
        metrics=lambda model, batch: {"accuracy": (model(batch[0]).argmax(1) == batch[1]).double().mean()},
        optimizer=optimizer,
        scheduler=lambda optimizer, steps: torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps),
    )


class HeadFirst(nn.Module):
    """It registers its layers in another order than it uses them."""

    def __init__(self, layers):
        super().__init__()
        self.head, self.body = layers[-1], layers[:-1]

    def forward(self, x):
        return self.head(self.body(x))


def head_first():
    task = mlp()
    return dataclasses.replace(task, model=HeadFirst(task.model))


class Normalised(torch.optim.SGD):
    """The length of its step depends on all the parameters that it has."""

    def step(self):
        torch.nn.utils.clip_grad_norm_(self.param_groups[0]["params"], 0.01)
        super().step()


def with_global_norm():
    return dataclasses.replace(mlp(), optimizer=lambda named: Normalised([p for _, p in named], 1.0))


class Tally(nn.Module):
    """A step of size 1 adds 1 to row 0 at each sample of the minibatch, so the weights say which updates they hold.

    The gradient of row 1 is the row 0 that the backward pass saw.
    """

    def __init__(self, samples):
        super().__init__()
        self.marks = nn.Parameter(torch.zeros(2, samples, dtype=torch.float64))

    def forward(self, total, chosen):
        marks, witness = self.marks.unbind()
        return total + (witness * marks.detach() - marks * chosen.sum(0)).sum()


class Tallies(nn.Module):
    def __init__(self, samples, layers):
        super().__init__()
        self.layers = nn.ModuleList(Tally(samples) for _ in range(layers))

    def forward(self, chosen):
        total = chosen.sum() * 0
        for layer in self.layers:
            total = layer(total, chosen)
        return total


class Witness(torch.optim.Optimizer):
    """Takes steps of size 1, and writes down each minibatch's samples and the marks that it saw."""

    def __init__(self, named, folder):
        super().__init__([p for _, p in named], {})
        self.named, self.folder = dict(named), folder

    @torch.no_grad()
    def step(self):
        for name, marks in self.named.items():
            if self.folder:
                samples, seen = marks.grad[0].nonzero().flatten().tolist(), marks.grad[1].tolist()
                with Path(self.folder, f"{os.getpid()}.jsonl").open("a") as log:
                    print(json.dumps({"layer": name, "samples": samples, "seen": seen}), file=log)
            marks[0] -= marks.grad[0]


def tallies(samples, layers=3, folder=None):
    return hetpipe.Task(
        model=Tallies(samples, layers),
        data=torch.eye(samples, dtype=torch.float64),
        loss=lambda model, batch: model(batch),
        optimizer=lambda named: Witness(named, folder),
    )


class Marked(TensorDataset):
    """Sample 20 is replaced as `fault` says."""

    def __init__(self, fault, *tensors):
        super().__init__(*tensors)
        self.fault = fault

    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        if index == 20 and self.fault == "memory":
            torch.empty(2**50)
        if index == 20 and self.fault == "nan":
            return x * float("nan"), y
        return x, y


def faulty(fault):
    """An MLP that goes wrong in the named way after training has begun."""
    task = mlp(lr=float("inf") if fault == "update" else 0.01, sgd=True)
    changes = {"data": Marked(fault, *task.data.tensors), "eval_data": None}
    if fault == "gradient":
        changes["loss"] = lambda model, batch: (model(batch[0]) * 0).square().sum().sqrt()
    if fault == "different":
        task.model[0].weight.data += os.getpid() % 1000
    return dataclasses.replace(task, **changes)


def overflowing(boost):
    """Its gradients overflow fp16 at the first loss scales."""
    task = mlp(double=False, samples=256)
    return dataclasses.replace(task, loss=lambda model, batch: boost * F.cross_entropy(model(batch[0]), batch[1]))


def saving():
    def save(model, directory):
        (directory / "note.json").write_text(json.dumps(model[0].bias.tolist()))

    return dataclasses.replace(mlp(tied=True), save=save)


def failing_late():
    class Failing(torch.optim.SGD):
        steps = 0

        def step(self):
            self.steps += 1
            if self.steps == 50:
                raise ValueError("the 50th step fails")

    return dataclasses.replace(mlp(), optimizer=lambda named: Failing([p for _, p in named], 0.1))


def mostly_frozen():
    task = mlp(width=300)
    task.model.requires_grad_(False)
    task.model[-1].bias.requires_grad_(True)
    return dataclasses.replace(task, eval_data=None)
