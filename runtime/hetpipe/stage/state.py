"""A stage's side of checkpoints: it describes, sends and takes back its state, all by name."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from hetpipe.checkpoint.format import OPTIMIZER, WEIGHTS, flatten, parts, unflatten
from hetpipe.data.batches import load_batch
from hetpipe.failures import Failure
from hetpipe.stage.context import StageContext
from hetpipe.stage.optimizer import StageOptimizer
from hetpipe.stage.weights import Weights
from hetpipe.transport.control import Control
from hetpipe.transport.wire import Message


class StageState:
    def __init__(self, context: StageContext, weights: Weights) -> None:
        self._context, self._weights = context, weights

    def owned(self) -> dict[str, Tensor]:
        return {**self._context.model.state(), **self._weights.parameters}

    def describe(self) -> dict[str, Any]:
        """What the coordinator compares between workers, and with a checkpoint."""
        task, model = self._context.task, self._context.model
        first_sample = tree_leaves(load_batch(task, task.data, [0], self._context.spec.seed))
        return {
            "shapes": {name: list(tensor.shape) for name, tensor in self.owned().items()},
            "checksums": {name: _checksum([tensor]) for name, tensor in self.owned().items()},
            "borrowed": list(model.borrowed()),
            "trainable": list(self._weights.parameters),
            "aliases": model.aliases,
            "epochSize": len(task.data),
            "dataChecksum": _checksum(leaf for leaf in first_sample if isinstance(leaf, Tensor)),
            "evaluates": task.eval_data is not None,
            "saves": task.save is not None,
        }

    def restore(self, messages: Iterable[Message], begin: Message, optimizer: StageOptimizer) -> None:
        live = {**self.owned(), **self._context.model.borrowed()}
        tensors = {}
        for message in messages:
            for key, tensor in zip(message["keys"], message.tensors, strict=True):
                if key.startswith(WEIGHTS):
                    live[key.removeprefix(WEIGHTS)].data.copy_(tensor)
                else:
                    tensors[key] = tensor
        saved = {name: unflatten(state, tensors) for name, state in begin["optimizer"].items()}
        optimizer.restore(saved, begin["offset"])

    def send(self, control: Control, optimizer: StageOptimizer) -> dict[str, Any]:
        """Stream the tensors to server 0, and return the rest of the optimizer's state.

        After a wave all workers have the same weights, and in synchronous mode the same optimizer state too.
        """
        worker = self._context.id.worker
        tensors = {WEIGHTS + name: tensor for name, tensor in self.owned().items() if worker == 0}
        rest = {}
        if worker == 0 or self._context.plan.sync.mode == "wsp":
            prefix = f"{OPTIMIZER}{worker}/"
            rest = {name: flatten(state, prefix + name, tensors) for name, state in optimizer.state().items()}
        for part in parts(tensors.items()):
            for key, tensor in part.items():
                _check(key, tensor)
            control.link.send(Message("part", {"keys": list(part)}, list(part.values())), "checkpoint")
            control.link.flush()
        return rest


def _check(key: str, tensor: Tensor) -> None:
    """Masks and the observers of quantisation hold infinities by design. Trainable weights are checked every wave."""
    if not tensor.is_floating_point() or tensor.element_size() == 1:
        return
    if (tensor.isnan() if key.startswith(WEIGHTS) else ~tensor.isfinite()).any():
        raise Failure("NotFinite", f"{key} holds NaN or infinite values, so no checkpoint was written")


def _checksum(tensors: Iterable[Tensor]) -> float:
    """Tells different values apart, but not the last bits, which may differ between machines."""
    total = 0.0
    for tensor in tensors:
        if tensor.layout == torch.strided and not tensor.is_complex():
            sample = tensor.detach().flatten()[:: max(1, tensor.numel() // 61)].cpu().double().nan_to_num(0, 0, 0)
            total += float(sample.abs() @ torch.arange(1, len(sample) + 1, dtype=torch.float64))
    return total
