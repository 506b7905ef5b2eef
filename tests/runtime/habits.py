"""One task into which ordinary habits of PyTorch users can be mixed."""

import json
import time
from pathlib import Path

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import hetpipe

WIDTH, SAMPLES, BAD_SAMPLE = 8, 48, 29


class Unit(nn.Module):
    def __init__(self, recomputes, clamps):
        super().__init__()
        self.linear, self.gain = nn.Linear(WIDTH, WIDTH), nn.Parameter(torch.ones(WIDTH))
        self.recomputes, self.clamps = recomputes, clamps

    def forward(self, x):
        if self.clamps:
            self.gain.data.clamp_(max=1)
        return checkpoint(self.compute, x, use_reentrant=False) if self.recomputes else self.compute(x)

    def compute(self, x):
        return x + torch.tanh(self.linear(x)) * self.gain


class Net(nn.Module):
    def __init__(self, recomputes, clamps, norm):
        super().__init__()
        self.embedding = nn.Embedding(SAMPLES, WIDTH)
        self.norm = nn.BatchNorm1d(WIDTH) if norm else nn.Identity()
        self.units = nn.Sequential(*(Unit(recomputes, clamps) for _ in range(3)))
        self.head = nn.Linear(WIDTH, SAMPLES, bias=False)

    def forward(self, ids, noise):
        hidden = self.embedding(ids)
        return self.head(self.units(self.norm(hidden + noise.to(hidden.dtype))))


class Rows(torch.utils.data.Dataset):
    """With `trouble`, one sample goes wrong once `folder` holds a file named strike."""

    def __init__(self, trouble=None, folder=""):
        self.noise, self.trouble, self.mark = torch.randn(SAMPLES, WIDTH) / 10, trouble, Path(folder, "strike")

    def __len__(self):
        return SAMPLES

    def __getitem__(self, index):
        trouble = self.trouble if index == BAD_SAMPLE and self.trouble and self.mark.exists() else None
        if trouble == "raise":
            raise OSError("the file is cut short")
        if trouble == "hang":
            time.sleep(1e6)
        noise = self.noise[index] * (float("nan") if trouble == "nan" else 1)
        return SAMPLES if trouble == "index" else index, noise, (index * 7 + 1) % SAMPLES


class Rebinding(torch.optim.Optimizer):
    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.1})

    def step(self):
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.data = parameter.data - group["lr"] * parameter.grad


class Wrapper(torch.optim.Optimizer):
    """Its state is that of an inner optimizer, under a key of its own."""

    def __init__(self, parameters):
        self.inner = torch.optim.SGD(parameters, 0.05, momentum=0.9)
        super().__init__(parameters, {"lr": 0.05})

    def step(self):
        self.inner.step()

    def state_dict(self):
        return {"inner": self.inner.state_dict()}

    def load_state_dict(self, saved):
        self.inner.load_state_dict(saved["inner"])


def schedule_free(parameters):
    import schedulefree

    return schedulefree.SGDScheduleFree(parameters, 0.2)


def pick(named, test=lambda name, parameter: True):
    return [parameter for name, parameter in named if test(name, parameter)]


OPTIMIZERS = {
    "momentum": lambda named: torch.optim.SGD(pick(named), 0.05, momentum=0.9),
    "list": lambda named: [
        torch.optim.SGD(pick(named, lambda _, parameter: parameter.dim() == 2), 0.05, momentum=0.9),
        torch.optim.Adagrad(pick(named, lambda _, parameter: parameter.dim() != 2), 0.05, eps=0.1),
    ],
    "one unit": lambda named: torch.optim.SGD(pick(named, lambda name, _: name.startswith("units.1")), 0.1),
    "nothing": lambda named: torch.optim.SGD(pick(named, lambda *_: False), 0.1),
    "rebinding": lambda named: Rebinding(pick(named)),
    "wrapper": lambda named: Wrapper(pick(named)),
    "schedule-free": lambda named: schedule_free(pick(named)),
}


def mixed(
    dtype="float64",
    optimizer="momentum",
    hook=False,
    tied=False,
    frozen=False,
    recomputes=False,
    clamps=False,
    norm=False,
    trouble=None,
    folder=None,
    metric=None,
):
    model = Net(recomputes, clamps, norm).to(getattr(torch, dtype))
    if tied:
        model.head.weight = model.embedding.weight
    if frozen:
        model.units[0].requires_grad_(False)
    if hook:  # it reads an attribute of the Parameter, so both must survive
        weight = model.units[2].linear.weight
        weight.kept_rows = torch.arange(WIDTH) % 2
        weight.register_hook(lambda gradient: gradient * weight.kept_rows[:, None].to(gradient.dtype))

    def metrics(model, batch):
        if metric == "fails" and model.head.weight.sum() != first_sum:
            raise KeyError("no such label")
        return {"right": (model(*batch[:2]).argmax(1) == batch[2]).float().mean()}

    def log(row):
        with Path(folder, "rows.jsonl").open("a") as file:
            print(json.dumps(row), file=file)

    first_sum = model.head.weight.sum().item()
    return hetpipe.Task(
        model=model,
        data=Rows(trouble, folder or ""),
        eval_data=Rows() if metric else None,
        loss=lambda model, batch: F.cross_entropy(model(*batch[:2]).double(), batch[2]),
        metrics=metrics if metric else None,
        optimizer=OPTIMIZERS[optimizer],
        log=log if folder else None,
    )
