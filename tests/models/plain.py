"""Models written in plain PyTorch."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

from tests.models import WIDTH, accuracy, classifier, classify, points, sentences, task_of


def linears(count):
    return nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(count))


class Sharing(nn.Module):
    """Tied weights, a module called twice, frozen layers (one tied, too), and parameters that nothing uses."""

    def __init__(self):
        super().__init__()
        self.head = nn.Linear(WIDTH, 3)
        self.unused = nn.Linear(2, 2)
        self.frozen = linears(3).requires_grad_(False)
        self.first, self.twice, self.last = linears(3)
        self.last.weight = self.first.weight
        self.frozen[2].weight = self.frozen[0].weight

    def forward(self, x):
        x = self.first(self.frozen[0](x)).tanh()
        x = self.frozen[1](self.twice(x)).tanh()
        return self.head(self.last(self.frozen[2](self.twice(x)).tanh()))


def sharing():
    return classifier(Sharing(), eval_data=points(), metrics=accuracy)


class Crossings(nn.Module):
    """Every kind of value lives across several layers."""

    def __init__(self):
        super().__init__()
        self.layers = linears(6)
        self.head = nn.Linear(2 * WIDTH, 3)

    def forward(self, x):
        skip = self.layers[0](x)
        index, positive, scalar, size = (
            skip.argmax(1, keepdim=True),
            skip > 0,
            skip.square().sum(1)[:, None],
            x.shape[0],
        )
        turned, sliced, spread = skip.view(-1, 2, 3).transpose(1, 2), skip[:, ::2], scalar.expand(-1, WIDTH)
        norm = self.layers[0].weight.norm()
        with torch.no_grad():
            constant = self.layers[1](skip).sigmoid()
        left, right = self.layers[2](skip).chunk(2, dim=1)
        x = self.layers[3](torch.cat([right, left], 1) * constant).tanh()
        x = self.layers[4](x + skip.detach()).masked_fill(positive, 0.5) + turned.transpose(1, 2).view(size, WIDTH)
        x = self.layers[5](x / norm).scatter(1, index, 1.0) + sliced.repeat(1, 2) + 0.01 * spread + left.sum(1, True)
        return self.head(torch.cat([x, skip], 1))


def crossings():
    return classifier(Crossings())


class InPlace(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = linears(6)
        self.head = nn.Linear(WIDTH, 3)

    def forward(self, x):
        x *= 2
        skip = self.layers[0](x)
        total = skip * 1
        x = self.layers[1](skip).relu_()
        total += self.layers[2](x)
        half = total[:, :3]
        x = self.layers[3](x)
        half.mul_(0.5)  # changes `total` too
        x = self.layers[4](x + total)
        filled = torch.zeros(x.shape[0], WIDTH, dtype=x.dtype, device=x.device)
        filled[:, 1:] = x[:, :-1]
        filled[:, 0] = self.layers[5](x)[:, 0]
        return self.head(filled)


def in_place():
    return classifier(InPlace())


@dataclass
class Text:
    tokens: torch.Tensor
    extras: dict
    names: list
    longest: int


class Scores(NamedTuple):
    logits: torch.Tensor
    hidden: dict


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(32, 8, padding_idx=0)
        self.blocks = nn.ModuleList(nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True) for _ in range(2))
        self.head = nn.Linear(8, 32, bias=False)
        self.head.weight = self.embed.weight

    def forward(self, text):
        x = self.embed(text.tokens[:, : text.longest])
        for block in self.blocks:
            x = block(x, src_key_padding_mask=text.extras["masks"][0])
        return Scores(self.head(x), {"last": x})


def collate_text(samples):
    tokens = pad_sequence([tokens for tokens, _, _ in samples], batch_first=True)
    targets = pad_sequence([targets for _, targets, _ in samples], batch_first=True, padding_value=-100)
    extras = {"targets": targets, "masks": (tokens == 0, None)}
    return Text(tokens, extras, [name for _, _, name in samples], tokens.shape[1])


def text_loss(model, text):
    targets = text.extras["targets"]
    return F.cross_entropy(model(text).logits.flatten(0, 1), targets.flatten()), (targets != -100).sum()


def padded_text():
    """Dataclass batches of changing length. Unshuffled, samples 8 to 11 make a fully masked minibatch."""
    data = [
        (line[:-1], torch.full_like(line[1:], -100) if 8 <= index < 12 else line[1:], f"line {index}")
        for index, line in enumerate(sentences())
    ]
    return task_of(Reader(), data, text_loss, collate=collate_text)


class ScaleGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, factor):
        ctx.factor = factor
        return x.view_as(x)

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.factor, None


class RoundThrough(torch.autograd.Function):
    @staticmethod
    def forward(x, width):
        return (x * width).round() / width, x > 0

    @staticmethod
    def setup_context(ctx, inputs, outputs):
        ctx.mark_non_differentiable(outputs[1])

    @staticmethod
    def backward(ctx, gradient, _):
        return gradient, None


scale_gradient = ScaleGradient.apply


class Baked(nn.Module):
    """What export bakes in or drops without a word."""

    def __init__(self):
        super().__init__()
        self.layers = linears(4)
        self.head = nn.Linear(WIDTH, 3)
        self.layers[1].register_forward_hook(lambda module, inputs, output: output.tanh())

    def forward(self, x):
        x = scale_gradient(self.layers[0](x).view(len(x), 2, 3).flatten(1), 0.25)
        x = checkpoint(self.layers[1], x, use_reentrant=False)
        x = self.layers[2](x) if x.shape[0] > 2 else (2 * self.layers[2](x / 2) - self.layers[2].bias)
        with torch.autocast(x.device.type, enabled=False):
            with torch.no_grad():
                offset = x.mean(1, keepdim=True)
            x = x - offset + torch.tensor([0.1] * WIDTH, device=x.device) * x.data
        rounded, positive = RoundThrough.apply(x, x.shape[1])
        if torch.rand([]) < 0.0:
            return x
        return self.head(self.layers[3](rounded * positive))


def baked():
    model = Baked()
    penalised = [model.layers[0].weight, model.head.weight]
    class_weights = torch.ones(3, dtype=torch.float64)

    def loss(model, batch):
        data_term = F.cross_entropy(model(batch[0]), batch[1], class_weights.to(batch[0].device))
        return data_term + 0.01 * sum(weight.square().sum() for weight in penalised), len(batch[1])

    return classifier(model, loss=loss)


class Centre(nn.Module):
    """Keeps its statistics in the three ways that buffers get changed."""

    def __init__(self):
        super().__init__()
        self.register_buffer("assigned", torch.ones(WIDTH))
        self.register_buffer("in_place", torch.ones(WIDTH))
        self.register_buffer("calls", torch.zeros((), dtype=torch.long))
        self.register_buffer("table", torch.linspace(0, 1, WIDTH), persistent=False)

    def forward(self, x):
        result = x * self.assigned + self.table
        if self.training:
            self.assigned = 0.9 * self.assigned + 0.1 * x.detach().abs().mean(0)
            self.in_place.lerp_(x.detach().abs().mean(0), 0.1)
            self.calls += 1
        return result * self.in_place


def statistics(dropout=0.0):
    """Its results depend on which samples share a minibatch."""
    model = nn.Sequential(
        *(nn.Conv2d(1, 4, 3, padding=1, bias=False), nn.BatchNorm2d(4), nn.ReLU(inplace=True), nn.Dropout(dropout)),
        *(nn.Conv2d(4, 4, 3, bias=False), nn.InstanceNorm2d(4, track_running_stats=True), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(16, WIDTH), Centre(), nn.Dropout(dropout)),
        *(nn.utils.parametrizations.spectral_norm(nn.Linear(WIDTH, WIDTH)), nn.Tanh(), nn.Linear(WIDTH, 3)),
    )
    images = torch.randn(24, 1, 4, 4, dtype=torch.float64)
    data = TensorDataset(images, images[:, 0, :3].mean(2).argmax(1))
    return task_of(model, data, classify, eval_data=data, metrics=accuracy)


class Detour(nn.Module):
    """In eval mode it takes its layers in another order, and uses weights that training does not."""

    def __init__(self):
        super().__init__()
        self.layers = linears(3)
        self.spare = nn.Linear(WIDTH, WIDTH)
        self.register_buffer("shift", torch.randn(WIDTH))
        self.head = nn.Linear(WIDTH, 3)

    def forward(self, x):
        for layer in self.layers if self.training else [*reversed(self.layers), self.spare]:
            x = layer(x).tanh()
        return self.head(x if self.training else x + self.shift)


def detour():
    def metrics(model, batch):
        return {"flipped": classify(model, (-batch[0], batch[1])), **accuracy(model, batch), "constant": 1.5}

    return classifier(Detour(), eval_data=points(), metrics=metrics)


class Experts(nn.Module):
    """Shapes that depend on the data, and a recurrent layer."""

    def __init__(self):
        super().__init__()
        self.gate = nn.Linear(WIDTH, 2)
        self.experts = linears(2)
        self.memory = nn.GRU(2, 2, batch_first=True)
        self.head = nn.Linear(WIDTH, 3)

    def forward(self, x):
        share, choice = self.gate(x).softmax(1).max(1)
        mixed = torch.zeros_like(x)
        for number, expert in enumerate(self.experts):
            (rows,) = torch.where(choice == number)
            mixed = mixed.index_add(0, rows, expert(x[rows]) * share[rows, None])
        return self.head(self.memory(mixed.unflatten(1, (3, 2)))[0].flatten(1))


def experts():
    return task_of(Experts(), points(), classify)
