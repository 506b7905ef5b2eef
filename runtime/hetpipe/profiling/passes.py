"""Runs a model one layer at a time, so that only that layer need be on the device."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe.profiling.subjects import Code, Subject
from hetpipe.splitting.objective import autocast
from hetpipe_core.api.job import Precision


def stopwatch(device: torch.device) -> Callable[[], float]:
    """Gives a function that returns the seconds since its last call.

    On the CPU that is this thread's own time, to which other processes add nothing.
    """

    def now() -> float:
        if device.type == "cpu":
            return time.thread_time()
        torch.cuda.synchronize(device)
        return time.perf_counter()

    def lap() -> float:
        marks.append(now())
        return marks[-1] - marks[-2]

    marks = [now()]
    return lap


@dataclass(frozen=True)
class Trial:
    """Some layers with their inputs and with copies of their weights, ready to run any number of times."""

    code: Code
    inputs: list[Any]
    tensors: dict[str, Tensor]
    precision: Precision
    device: torch.device

    @classmethod
    def of(cls, subject: Subject, code: Code, inputs: list[Any], precision: Precision, device: torch.device) -> "Trial":
        tensors = {name: _placed(subject.inventory.tensors[name], device) for name in code.reads}
        return cls(code, inputs, tensors, precision, device)

    def forward(self) -> list[Any]:
        with autocast(self.device.type, self.precision):
            outputs = self.code(self.inputs, self.tensors)
        return list(outputs.values() if isinstance(outputs, Mapping) else outputs)

    def timed(self) -> tuple[tuple[float, float], list[Any]]:
        """The seconds of a forward and a backward pass, and the next layer's inputs."""
        lap = stopwatch(self.device)
        outputs = self.forward()
        forward = lap()
        ends = _differentiable(outputs)
        gradients = [torch.full_like(end, 1e-3) for end in ends]
        lap()
        if ends:
            torch.autograd.backward(ends, gradients)
        backward = lap()
        for source in _differentiable([*self.inputs, *self.tensors.values()]):
            source.grad = None
        return (forward, backward), received(outputs)


def received(outputs: list[Any]) -> list[Any]:
    return [
        value.detach().contiguous().requires_grad_(value.requires_grad) if isinstance(value, Tensor) else value
        for value in outputs
    ]


def _differentiable(values: list[Any]) -> list[Tensor]:
    return [value for value in values if isinstance(value, Tensor) and value.requires_grad]


def _placed(tensor: Tensor, device: torch.device) -> Tensor:
    if isinstance(tensor, nn.Parameter):
        return nn.Parameter(tensor.detach().to(device), tensor.requires_grad)
    return tensor.detach().to(device, copy=True)
