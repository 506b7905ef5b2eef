"""Classifies the rows of a CSV file of numbers, whose last column is the class."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe


def build_model(features: int, classes: int, width: int = 64) -> nn.Module:
    hidden = [nn.Sequential(nn.Linear(width, width), nn.GELU()) for _ in range(3)]
    return nn.Sequential(nn.Linear(features, width), nn.GELU(), *hidden, nn.Linear(width, classes))


def task(table: str, lr: float = 3e-3) -> hetpipe.Task:
    rows = torch.from_numpy(np.loadtxt(table, delimiter=",", dtype=np.float32))
    inputs, labels = rows[:, :-1], rows[:, -1].long()
    held_out = torch.arange(len(rows)) % 5 == 0
    return hetpipe.Task(
        model=build_model(inputs.shape[1], int(labels.max()) + 1),
        data=TensorDataset(inputs[~held_out], labels[~held_out]),
        eval_data=TensorDataset(inputs[held_out], labels[held_out]),
        loss=lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]),
        metrics=lambda model, batch: {"accuracy": (model(batch[0]).argmax(1) == batch[1]).float().mean()},
        optimizer=lambda named: torch.optim.AdamW([parameter for _, parameter in named], lr),
    )
