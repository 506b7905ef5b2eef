"""What a user hands to HetPipe."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor, nn
    from torch.optim import Optimizer
    from torch.optim.lr_scheduler import LRScheduler


@dataclass(frozen=True, kw_only=True)
class Task:
    """A model and how to train it, as ordinary PyTorch objects."""

    model: nn.Module
    data: Any
    """A map-style data set (anything with `__len__` and `__getitem__`), or an `IterableDataset`."""
    loss: Callable[[Any, Any], Tensor | tuple[Tensor, Tensor | int]]
    """`loss(model, batch)` returns a mean, or `(mean, count)` when it averages over something other than samples."""
    optimizer: Callable[[list[tuple[str, nn.Parameter]]], Optimizer | Sequence[Optimizer]]
    """Gets one stage's trainable parameters under their original names. It may return a list of optimizers."""
    scheduler: Callable[[Optimizer, int], LRScheduler] | None = None
    """`scheduler(optimizer, total_steps)`. It takes one step for every `batchSize` samples of all workers."""
    collate: Callable[[list[Any]], Any] | None = None
    eval_data: Any = None
    metrics: Callable[[Any, Any], Mapping[str, Tensor | float]] | None = None
    """`metrics(model, batch)` returns means over a batch of `eval_data`."""
    save: Callable[[Any, Path], object] | None = None
    """`save(model, directory)` gets the whole trained model."""
    weights: str | Path | None = None
    """A safetensors file or folder, which fills the parameters that were built on the meta device."""
    initialize: Callable[[nn.Module], object] | None = None
    """`initialize(module)` fills those of a module's own that `weights` lacks. Unset, the module's own way is used."""
    sampler: Callable[[int], Iterable[int]] | None = None
    """`sampler(epoch)` gives that epoch's indices into `data`, in order."""
    log: Callable[[dict[str, Any]], object] | None = None
    """`log(row)` gets each row of `history.jsonl`, once, in one process."""
