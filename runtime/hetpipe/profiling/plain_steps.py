"""A few steps of an ordinary training loop, which the rehearsal compares HetPipe's own machinery with."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hetpipe.profiling.layered import WholeGraph
from hetpipe.randomness import seed_everything
from hetpipe.splitting.checks.kernels import SteadyKernels
from hetpipe.stage.optimizer import build_optimizers
from hetpipe.stage.weights import master_dtype
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe.weights.subclasses import is_wrapper

SCHEDULED_STEPS = 100
"""The length of training that a scheduler is told."""


class PlainRun(NamedTuple):
    start: dict[str, Tensor]
    gradients: list[dict[str, Tensor]]
    """Of each step."""
    end: dict[str, Tensor]
    rounding: float


def plain_steps(task: Task, tensors: ModelTensors, batches: Sequence[Any], seed: int) -> PlainRun:
    """As in any mixed-precision loop, the optimizer steps 32-bit copies of the weights that are narrower."""
    dtype, trainable, kernels = master_dtype(task.model), tensors.trainable, SteadyKernels()
    narrow = {name: weight.dtype for name, weight in trainable.items() if weight.dtype != dtype}
    for name in narrow:
        trainable[name].data = trainable[name].data.to(dtype)
    start, gradients = values(tensors), []
    optimizers = build_optimizers(task, list(trainable.items()))
    schedulers = [task.scheduler(optimizer, SCHEDULED_STEPS) for optimizer in optimizers] if task.scheduler else []
    _switch(optimizers, "train")
    for step, batch in enumerate(batches):
        seed_everything(seed + step)
        masters = {name: trainable[name].data for name in narrow}
        for name, own in narrow.items():
            trainable[name].data = masters[name].to(own)
        with kernels:
            result = WholeGraph(task, [], torch.device("cpu"))([batch])
            if has_gradient(result):
                result["mean"].backward()
        found = {name: weight.grad.to(dtype) for name, weight in trainable.items() if weight.grad is not None}
        gradients.append(found)
        task.model.zero_grad()
        for name, own in narrow.items():  # the forward pass may have written to a weight
            now = trainable[name].data
            trainable[name].data = torch.where(now == masters[name].to(own), masters[name], now)
        for name, gradient in found.items():
            trainable[name].grad = gradient.clone()
        with SteadyKernels():
            for optimizer in optimizers if found else ():
                optimizer.step()
        for scheduler in schedulers:
            scheduler.step()
        task.model.zero_grad()
    _switch(optimizers, "eval")
    return PlainRun(start, gradients, values(tensors), kernels.rounding)


def has_gradient(result: Any) -> bool:
    return bool(result["mean"].requires_grad and (result["count"] is None or result["count"] > 0))


def values(tensors: ModelTensors) -> dict[str, Tensor]:
    """Copies of what a checkpoint would hold, but for quantised and sparse tensors."""
    live = {name: tensors.current(name) for name in tensors.keys if name in tensors.slots}
    plain = {name: tensor for name, tensor in live.items() if tensor.layout == torch.strided and not is_wrapper(tensor)}
    return {name: tensor.detach().clone() for name, tensor in plain.items()}


def _switch(optimizers: Sequence[torch.optim.Optimizer], mode: str) -> None:
    for optimizer in optimizers:
        if callable(switch := getattr(optimizer, mode, None)):
            switch()
