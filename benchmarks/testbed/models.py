"""The three tasks. Each model is a Sequential, so that the pipeline peers can cut it by hand."""

from functools import cache

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe
from hetpipe.examples import byte_gpt, fashion_mnist

CONTEXT = 32
HEADS = 2


class Residual(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.body = nn.Sequential(*convolution(width, width), *convolution(width, width)[:-1])

    def forward(self, x):
        return F.relu(x + self.body(x))


class Skip(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


class Attention(nn.Module):
    def forward(self, x):
        q, k, v = x.unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        return F.scaled_dot_product_attention(q, k, v, is_causal=True).transpose(1, 2).flatten(2)


class Embedding(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.tokens, self.positions = nn.Embedding(256, width), nn.Parameter(torch.zeros(CONTEXT, width))
        nn.init.normal_(self.tokens.weight, std=0.02)

    def forward(self, text):
        return self.tokens(text) + self.positions


def convolution(inputs, outputs, stride=1):
    return [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]


def vgg_model():
    """Like VGG, it has most of its weights in the classifier."""
    layers = []
    for inputs, outputs, pool in [(1, 8, True), (8, 16, False), (16, 16, True), (16, 32, False), (32, 32, False)]:
        layers.append(nn.Sequential(*convolution(inputs, outputs), *[nn.MaxPool2d(2)] * pool))
    return nn.Sequential(
        *layers,
        nn.Sequential(nn.Flatten(), nn.Linear(32 * 7 * 7, 256), nn.ReLU()),
        nn.Sequential(nn.Linear(256, 256), nn.ReLU()),
        nn.Linear(256, 10),
    )


def resnet_model():
    return nn.Sequential(
        nn.Sequential(*convolution(1, 12, 2)),
        *(Residual(12) for _ in range(3)),
        nn.Sequential(*convolution(12, 24, 2)),
        *(Residual(24) for _ in range(6)),
        nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(24, 10)),
    )


def gpt_model(width=32):
    """Six blocks, each as two modules, so that eight stages have cuts to choose from."""
    layers = []
    for _ in range(6):
        layers.append(Skip(nn.LayerNorm(width), nn.Linear(width, 3 * width), Attention(), nn.Linear(width, width)))
        layers.append(Skip(nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)))
    return nn.Sequential(Embedding(width), *layers, nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256)))


MODELS = {"vgg": vgg_model, "resnet": resnet_model, "gpt": gpt_model}


def criterion(scores, targets):
    return F.cross_entropy(scores.flatten(0, -2), targets.flatten())


@cache
def images():
    folder = fashion_mnist.DEBIAN_FOLDER if fashion_mnist.DEBIAN_FOLDER.is_dir() else fashion_mnist.download()
    parts = (fashion_mnist.read_images(folder, part).tensors for part in ("train", "t10k"))
    return [TensorDataset(pixels.unsqueeze(1), labels) for pixels, labels in parts]


@cache
def texts():
    parts = (byte_gpt.passages(files, CONTEXT) for files in byte_gpt.source_files())
    return [TensorDataset(text[:, :-1], text[:, 1:]) for text in parts]


def data_of(model):
    """To train on, and held out."""
    return texts() if model == "gpt" else images()


def collate(samples):
    inputs, targets = torch.utils.data.default_collate(samples)
    return (inputs / 255 if inputs.dim() == 4 else inputs.long()), targets.long()


def task(model, lr):
    def optimizer(named):
        parameters = [parameter for _, parameter in named]
        if model == "gpt":
            return torch.optim.AdamW(parameters, lr, betas=(0.9, 0.95), fused=True)
        return torch.optim.SGD(parameters, lr, momentum=0.9, fused=True)

    return hetpipe.Task(
        model=MODELS[model](),
        data=data_of(model)[0],
        collate=collate,
        loss=lambda model, batch: criterion(model(batch[0]), batch[1]),
        optimizer=optimizer,
        scheduler=byte_gpt.warm_up_and_decay,
    )
