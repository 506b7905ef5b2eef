"""A small GPT that learns to continue Python's own standard library, byte by byte. It needs no download."""

import math
import sysconfig
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe

EVAL_SAMPLES = 256


class Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attention_norm = nn.LayerNorm(width)
        self.qkv = nn.Linear(width, 3 * width)
        self.mix = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(self.attention_norm(x)).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        x = x + self.mix(F.scaled_dot_product_attention(q, k, v, is_causal=True).transpose(1, 2).flatten(2))
        result: Tensor = x + self.mlp(x)
        return result


class ByteGPT(nn.Module):
    def __init__(self, width: int = 64, depth: int = 4, heads: int = 4, context: int = 64) -> None:
        super().__init__()
        self.tokens = nn.Embedding(256, width)
        self.positions = nn.Embedding(context, width)
        self.blocks = nn.Sequential(*(Block(width, heads) for _ in range(depth)))
        self.norm = nn.LayerNorm(width)
        self.head = nn.Linear(width, 256, bias=False)
        self.head.weight = self.tokens.weight
        for module in self.modules():
            if isinstance(module, nn.Linear | nn.Embedding):
                nn.init.normal_(module.weight, std=0.02)

    def forward(self, text: Tensor) -> Tensor:
        """Scores for the byte that follows each of `text`, which has the shape (batch, length)."""
        x = self.tokens(text) + self.positions(torch.arange(text.shape[1], device=text.device))
        scores: Tensor = self.head(self.norm(self.blocks(x)))
        return scores


def source_files() -> tuple[list[Path], list[Path]]:
    """The standard library's top-level modules: nine in ten to train on, and the rest held out."""
    folder = Path(sysconfig.get_path("stdlib"))
    files = sorted(path for path in folder.glob("*.py") if not path.name.startswith("_sysconfigdata"))
    return [path for index, path in enumerate(files) if index % 10], files[::10]


def passages(files: list[Path], length: int) -> Tensor:
    text = torch.frombuffer(bytearray(b"".join(path.read_bytes() for path in files)), dtype=torch.uint8)
    return text.unfold(0, length + 1, length)


def loss(model: nn.Module, batch: list[Tensor]) -> Tensor:
    text = batch[0].long()
    return F.cross_entropy(model(text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())


def warm_up_and_decay(optimizer: torch.optim.Optimizer, total_steps: int) -> torch.optim.lr_scheduler.LRScheduler:
    def factor(step: int) -> float:
        done = min((step + 1) / max(total_steps, 1), 1)
        return min(done / 0.1, 0.55 + 0.45 * math.cos(math.pi * done))

    return torch.optim.lr_scheduler.LambdaLR(optimizer, factor)


def task(lr: float = 5e-3, width: int = 64, depth: int = 4, heads: int = 4, context: int = 64) -> hetpipe.Task:
    training, held_out = (passages(files, context) for files in source_files())
    return hetpipe.Task(
        model=ByteGPT(width, depth, heads, context),
        data=TensorDataset(training),
        eval_data=TensorDataset(held_out[:: max(len(held_out) // EVAL_SAMPLES, 1)][:EVAL_SAMPLES]),
        loss=loss,
        optimizer=lambda named: torch.optim.AdamW([parameter for _, parameter in named], lr, betas=(0.9, 0.95)),
        scheduler=warm_up_and_decay,
    )
