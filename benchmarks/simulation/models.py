"""Tiny models that `torch.func.vmap` can run for all workers at once."""

import torch
from torch import nn

from benchmarks.testbed.models import HEADS, Skip

ASCII, CONTEXT = 128, 8


class PlainAttention(nn.Module):
    """vmap has no rule for the CPU's fused attention."""

    def forward(self, x):
        q, k, v = x.unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        future = torch.full((x.shape[1], x.shape[1]), -torch.inf).triu(1)
        scores = q @ k.mT * q.shape[-1] ** -0.5 + future
        return (scores.softmax(-1) @ v).transpose(1, 2).flatten(2)


class TextEmbedding(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.tokens = nn.Parameter(0.02 * torch.randn(ASCII, width))
        self.positions = nn.Parameter(torch.zeros(CONTEXT, width))

    def forward(self, text):
        return nn.functional.embedding(text, self.tokens) + self.positions


class Adapted(nn.Module):
    """A frozen linear layer with LoRA's factors, which start as peft's do."""

    def __init__(self, base, rank):
        super().__init__()
        self.base = base
        self.down = nn.Linear(base.in_features, rank, bias=False)
        self.up = nn.Linear(rank, base.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.base(x) + 2 * self.up(self.down(x))


def gpt(width=32, blocks=2):
    layers = []
    for _ in range(blocks):
        layers.append(Skip(nn.LayerNorm(width), nn.Linear(width, 3 * width), PlainAttention(), nn.Linear(width, width)))
        layers.append(Skip(nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.ReLU(), nn.Linear(4 * width, width)))
    return nn.Sequential(TextEmbedding(width), *layers, nn.LayerNorm(width), nn.Linear(width, ASCII))


def with_lora(model, rank=4):
    model.requires_grad_(False)
    for block in model[1:-2]:
        block[1], block[3] = Adapted(block[1], rank), Adapted(block[3], rank)
    return model


def word_classifier(words, length, classes, width=16):
    table = nn.Embedding(words, width)
    nn.init.normal_(table.weight, std=0.02)
    return nn.Sequential(table, nn.AvgPool2d((length, 1)), nn.Flatten(), nn.LayerNorm(width), nn.Linear(width, classes))


def conv_net():
    """For images of 14 by 14. Its batch norms keep no statistics, so they use those of the held-out images too."""
    layers = []
    for inputs, outputs in [(1, 8), (8, 16)]:
        norm = nn.BatchNorm2d(outputs, track_running_stats=False)
        layers += [nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), norm, nn.ReLU(), nn.MaxPool2d(2)]
    classifier = [nn.Linear(16 * 3 * 3, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)]
    return nn.Sequential(*layers, nn.Flatten(), *classifier)
