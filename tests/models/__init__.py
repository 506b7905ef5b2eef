"""A zoo of small tasks in float64, one for each family of things that pipeline libraries get wrong."""

import torch
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe

WIDTH = 6


def adamw(named):
    decayed = [p for _, p in named if p.dim() > 1]
    rest = [p for _, p in named if p.dim() <= 1]
    return torch.optim.AdamW([{"params": decayed}, {"params": rest, "weight_decay": 0.0}], 0.01)


def linear_decay(optimizer, steps):
    return torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.2, steps)


def task_of(model, data, loss, **fields):
    fields = {"optimizer": adamw, "scheduler": linear_decay, **fields}
    return hetpipe.Task(model=model.double(), data=data, loss=loss, **fields)


def points(samples=25):
    x = torch.randn(samples, WIDTH, dtype=torch.float64)
    return TensorDataset(x, x[:, :3].argmax(1))


def classify(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1])


def accuracy(model, batch):
    return {"accuracy": (model(batch[0]).argmax(1) == batch[1]).double().mean().item()}


def classifier(model, **fields):
    return task_of(model, points(), **{"loss": classify, **fields})


def sentences(samples=25, vocabulary=32):
    """Runs of consecutive tokens, of 3 to 9 each. 0 is left for padding."""
    starts, lengths = torch.randint(vocabulary - 1, (samples,)), torch.randint(3, 10, (samples,))
    return [
        (start + torch.arange(length)) % (vocabulary - 1) + 1 for start, length in zip(starts, lengths, strict=True)
    ]
