"""What the simulation trains: each task's model, data, optimizer and length."""

import re
from collections import Counter
from collections.abc import Callable
from functools import cache
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
from torch.nn import functional as F

from benchmarks.simulation import models
from benchmarks.testbed.models import images
from hetpipe.examples.byte_gpt import source_files

HELD_OUT = 2048
WORDS, PHRASE, FILES = 4096, 8, 32


class SimulatedTask(NamedTuple):
    model: Callable
    """Given the weights of the task that is its `base`, or None."""
    data: Callable
    """Gives inputs and targets to train on, and the same held out."""
    optimizer: str
    first_rate: float
    """Where the search for DDP's best learning rate begins."""
    steps: int = 192
    batch: int = 128
    """Of all workers together."""
    base: str | None = None


def apart(inputs, targets):
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    return [(inputs[part], targets[part]) for part in (order[HELD_OUT:], order[:HELD_OUT])]


def passages(text):
    letters = torch.frombuffer(bytearray(text), dtype=torch.uint8).clamp(max=models.ASCII - 1)
    cut = letters.unfold(0, models.CONTEXT + 1, models.CONTEXT)
    return apart(cut[:, :-1].long(), cut[:, 1:].long())


@cache
def code():
    return passages(b"".join(path.read_bytes() for path in source_files()[0]))


@cache
def prose():
    """Python's language reference, each paragraph once."""
    paragraphs = dict.fromkeys(paragraph for topic in topics.values() for paragraph in topic.split("\n\n"))
    return passages(" ".join(" ".join(paragraphs).split()).encode())


@cache
def phrases():
    """A few words, and which of the largest modules they come from. Most words occur in few minibatches."""
    files = sorted(source_files()[0], key=lambda path: -path.stat().st_size)[:FILES]
    texts = [re.findall(rb"\w+", path.read_bytes()) for path in files]
    common = Counter(word for text in texts for word in text).most_common(WORDS - 1)
    rows = {word: row for row, (word, _) in enumerate(common, 1)}
    cut = [torch.tensor([rows.get(word, 0) for word in text]).unfold(0, PHRASE, PHRASE) for text in texts]
    return apart(torch.cat(cut), torch.cat([torch.full((len(part),), file) for file, part in enumerate(cut)]))


@cache
def small_images():
    return [(F.avg_pool2d(part.tensors[0] / 255, 2), part.tensors[1].long()) for part in images()]


def pretrained(weights):
    model = models.gpt()
    model.load_state_dict(weights)
    return model


def lora(rank, first_rate):
    return SimulatedTask(
        lambda base: models.with_lora(pretrained(base), rank), prose, "AdamW", first_rate, 96, base="long"
    )


GPT = SimulatedTask(lambda _: models.gpt(), code, "AdamW", 0.01)
TASKS = {
    "from scratch": GPT,
    "long": GPT._replace(steps=1024, first_rate=0.01),
    "SGD": GPT._replace(optimizer="SGD", first_rate=0.16),
    "Muon": GPT._replace(optimizer="Muon", first_rate=0.02),
    "fine-tuning": SimulatedTask(pretrained, prose, "AdamW", 0.01, steps=96, base="long"),
    "LoRA": lora(4, 0.04),
    "LoRA, rank 16": lora(16, 0.02),
    "rare rows": SimulatedTask(lambda _: models.word_classifier(WORDS, PHRASE, FILES), phrases, "AdamW", 0.16),
    "conv net": SimulatedTask(lambda _: models.conv_net(), small_images, "SGD", 0.32),
}
