"""The tasks. Each model is a Sequential, so that the pipeline peers can cut it by hand."""

from functools import cache, partial
from pydoc_data.topics import topics

import torch
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe
from hetpipe.examples import byte_gpt, fashion_mnist

CONTEXT = 32
HEADS = 2
LORA_RANK = 4
IMAGE_MODELS = ("vgg", "resnet")
FINE_TUNED = ("full", "lora")
"""The GPT, trained on Python's source, goes on with the prose of Python's manual: all its weights, or LoRA's."""
HELD_OUT_IMAGES, HELD_OUT_PASSAGES = 5000, 1000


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


class LoraLinear(nn.Module):
    def __init__(self, frozen):
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, LORA_RANK, bias=False)
        self.up = nn.Linear(LORA_RANK, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.frozen(x) + self.up(self.down(x))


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


def build_model(name, base=None):
    """`base` is the file of the trained GPT, for the tasks that fine-tune it."""
    if name not in FINE_TUNED:
        return MODELS[name]()
    model = gpt_model()
    model.load_state_dict(load_file(base))
    if name == "lora":
        model.requires_grad_(False)
        for block in model[1:-1]:
            block[1], block[3] = LoraLinear(block[1]), LoraLinear(block[3])
    return model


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


@cache
def prose():
    """Some topics repeat others, so each paragraph counts once. A tenth of them are held out."""
    paragraphs = list(dict.fromkeys(part for name in sorted(topics) for part in topics[name].split("\n\n")))
    parts = [part for index, part in enumerate(paragraphs) if index % 10], paragraphs[::10]
    encoded = (torch.tensor(list("\n\n".join(part).encode()), dtype=torch.uint8) for part in parts)
    passages = (text.unfold(0, CONTEXT + 1, CONTEXT // 2) for text in encoded)
    return [TensorDataset(text[:, :-1], text[:, 1:]) for text in passages]


def data_of(model):
    """To train on, and held out."""
    if model in IMAGE_MODELS:
        return images()
    return prose() if model in FINE_TUNED else texts()


def evenly_spaced(data, count):
    return TensorDataset(*data[torch.linspace(0, len(data) - 1, count).long()])


def scored_data(model):
    return evenly_spaced(data_of(model)[1], HELD_OUT_IMAGES if model in IMAGE_MODELS else HELD_OUT_PASSAGES)


def as_batch(inputs, targets):
    return (inputs / 255 if inputs.dim() == 4 else inputs.long()), targets.long()


def collate(samples):
    return as_batch(*torch.utils.data.default_collate(samples))


def accuracy(scores, targets):
    return (scores.argmax(-1) == targets).float().mean()


def metrics(model, batch):
    return {"accuracy": accuracy(model(batch[0]), batch[1])}


def make_optimizer(model, lr, named):
    parameters = [parameter for _, parameter in named if parameter.requires_grad]
    if model in IMAGE_MODELS:
        return torch.optim.SGD(parameters, lr, momentum=0.9, fused=True)
    return torch.optim.AdamW(parameters, lr, betas=(0.9, 0.95), fused=True)


def task(model, lr, base=None, scored=False):
    return hetpipe.Task(
        model=build_model(model, base),
        data=data_of(model)[0],
        collate=collate,
        loss=lambda model, batch: criterion(model(batch[0]), batch[1]),
        optimizer=partial(make_optimizer, model, lr),
        scheduler=byte_gpt.warm_up_and_decay,
        eval_data=scored_data(model) if scored else None,
        metrics=metrics if scored and model in IMAGE_MODELS else None,
    )
