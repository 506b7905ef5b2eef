"""Runs the forward and backward pass of some layers on one batch, and measures their time and memory."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hetpipe.profiling.layered import LayeredModel, received
from hetpipe.profiling.memory import allocations
from hetpipe.profiling.sampled_kernels import SampledKernels
from hetpipe.splitting.checks.kernels import HALF_TYPES, WideKernels
from hetpipe.splitting.graph import Graph, Segment
from hetpipe.splitting.objective import autocast
from hetpipe.weights.subclasses import plain_parts
from hetpipe_core.api.job import JobSpec

Seconds = tuple[float, float]
"""Of the forward and the backward pass."""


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


class LayerInput(NamedTuple):
    """A batch as it arrives at a layer."""

    graph: Graph
    batch: Any
    inputs: list[Any]
    kept: tuple[bool, ...] = ()
    """For each input, whether an earlier layer keeps it for its backward pass. It then counts only there."""


class Footprint(NamedTuple):
    """What one pass of a layer takes."""

    stored: int
    peak: int
    seconds: Seconds
    """A rough figure: that of one pass, with its large products only sampled."""
    spent: float
    """The seconds that measuring it took."""


@dataclass(frozen=True)
class Trial:
    """A segment with its inputs, ready to run any number of times. Its weights must be on the device."""

    model: LayeredModel
    spec: JobSpec
    segment: Segment
    arrival: LayerInput

    def timed(self) -> Seconds:
        with self._gradients_dropped(), WideKernels() if self._is_wide() else nullcontext():
            lap = stopwatch(self.model.device)
            outputs = self._forward(lap)
            forward = lap()
            return forward, self._backward(outputs, lap)

    def timed_as_a_stage(self, rest: float, is_last: bool) -> Seconds:
        """With all that the segment does before its first layer, and after a `rest` wherever a stage would wait."""
        with self._gradients_dropped(), WideKernels() if self._is_wide() else nullcontext():
            time.sleep(rest)
            lap = stopwatch(self.model.device)
            outputs = self._forward(None)
            forward = lap()
            time.sleep(0 if is_last else rest)
            return forward, self._backward(outputs, lap)

    def leaving(self) -> LayerInput:
        """What arrives at the next segment."""
        with WideKernels() if self._is_wide() else nullcontext():
            return self.arrival._replace(inputs=received(self._forward(None)), kept=())

    def measured(self) -> tuple[Footprint, LayerInput]:
        """Returns the layer's footprint, and what arrives at the next one. On the CPU, that may be made up."""
        device, kernels = self.model.device, SampledKernels(self._is_wide())
        if device.type != "cpu":
            self.timed()  # the first run picks kernels, and libraries allocate their workspaces
        saved: dict[int, int] = {}
        clock, lap = stopwatch(device), stopwatch(device)
        with self._gradients_dropped(), kernels if device.type == "cpu" else nullcontext():
            with allocations(device) as first, _noting(saved):
                outputs = self._forward(lap)
                forward = lap() + kernels.take_skipped_seconds()
            stored, earlier, kept = self._kept(saved, first.left, outputs)
            with allocations(device) as second:
                backward = self._backward(outputs, lap) + kernels.take_skipped_seconds()
        peak = max(stored, earlier + max(first.peak, first.left + second.peak))
        leaving = self.arrival._replace(inputs=received(outputs), kept=kept)
        return Footprint(stored, peak, (forward, backward), clock()), leaving

    def _forward(self, started: Callable[[], float] | None) -> list[Any]:
        with autocast(self.model.device.type, self.spec.precision):
            outputs = self.segment(self.arrival.inputs, started=started)
        return list(outputs.values() if isinstance(outputs, dict) else outputs)

    def _backward(self, outputs: list[Any], lap: Callable[[], float]) -> float:
        ends = _differentiable(outputs)
        gradients = [torch.full_like(end, 1e-3) for end in ends]
        lap()
        if ends:
            torch.autograd.backward(ends, gradients)
        seconds = lap()
        for value in _differentiable(self.arrival.inputs):
            value.grad = None
        return seconds

    def _kept(self, saved: dict[int, int], left: int, outputs: list[Any]) -> tuple[int, int, tuple[bool, ...]]:
        """The bytes kept for the backward pass, those of them that are inputs, and which outputs are among them."""
        inputs, tensors = self.arrival.inputs, self.model.tensors
        counted = _storages(compress(inputs, self.arrival.kept))
        weights = _storages(tensors.current(name) for name in self.segment.reads if name in tensors.slots)
        own = {address: size for address, size in saved.items() if address not in weights and address not in counted}
        entering = _storages(inputs)
        earlier = sum(size for address, size in own.items() if address in entering)
        # What is still allocated also shows tensors that are kept in other ways, such as on a Function's `ctx`.
        only_sent = [size for address, size in _storages(outputs).items() if address not in {*saved, *entering}]
        stored = max(sum(own.values()), earlier + left - sum(only_sent))
        kept = tuple(bool(_storages([value]).keys() & {*saved, *counted}) for value in outputs)
        return stored, earlier, kept

    def _is_wide(self) -> bool:
        """A core that stands in for a card computes in 32 bits, since its own 16-bit speed says nothing of the card."""
        if self.model.device.type != "cpu" or self.spec.devices.kind != "gpu":
            return False
        weights = (self.model.tensors.tensors[name] for name in self.segment.reads)
        return self.spec.precision != "fp32" or any(weight.dtype in HALF_TYPES for weight in weights)

    @contextmanager
    def _gradients_dropped(self) -> Iterator[None]:
        """Each weight's gradient goes as soon as it is complete, as it would into a stage's sum."""
        trainable = self.model.tensors.trainable
        with ExitStack() as hooks:
            for name in trainable.keys() & self.segment.reads:
                hooks.enter_context(trainable[name].register_post_accumulate_grad_hook(_drop_gradient))
            yield


def _drop_gradient(weight: Tensor) -> None:
    weight.grad = None


def _noting(saved: dict[int, int]) -> torch.autograd.graph.saved_tensors_hooks:
    def note(tensor: Tensor) -> Tensor:
        saved.update(_storages([tensor]))
        return tensor.detach() if tensor.grad_fn else tensor  # an output that held its own node would never be freed

    return torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor)


def _storages(values: Iterable[Any]) -> dict[int, int]:
    """The size of each block of memory that these values use, by its address."""
    parts = (part for value in values if isinstance(value, Tensor) for part in plain_parts(value))
    storages = (part.untyped_storage() for part in parts if part.layout == torch.strided)
    return {storage.data_ptr(): storage.nbytes() for storage in storages}


def _differentiable(values: list[Any]) -> list[Tensor]:
    return [value for value in values if isinstance(value, Tensor) and value.requires_grad]
