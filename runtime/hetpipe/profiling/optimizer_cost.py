"""The time and memory of the task's optimizer, and whether it lets a merge stand.

The optimizer gets the model's own Parameters, which it may know by identity, but they hold made-up values.
"""

import dataclasses
import math
import re
import time
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hetpipe.profiling.memory import allocations
from hetpipe.profiling.passes import stopwatch
from hetpipe.profiling.sampled_kernels import SampledKernels
from hetpipe.stage.gradients import gradient_norm
from hetpipe.stage.optimizer import StageOptimizer, build_optimizers
from hetpipe.stage.weights import Weights, master_dtype
from hetpipe.task import Task
from hetpipe.weights.absent import hold
from hetpipe.weights.identity import Contents
from hetpipe_core.errors import HetPipeError

VALUES_AT_ONCE = 2**24
"""A larger layer is measured with fewer rows in each matrix, and scaled."""
SAMPLED_VALUES = 2**20
"""From this size, products such as Muon's are sampled on the CPU."""
TIMED_STEPS = 3
MERGE_VALUES = 2**16
MERGE_STEPS = 14
"""Enough for Lookahead, which writes its own copy back every five or six steps."""

Parameters = Mapping[str, nn.Parameter]


class OptimizerCost(NamedTuple):
    seconds: float
    """Of one step over all weights."""
    copies: float
    """Its state, as a multiple of the weights."""
    step_bytes: list[int]
    step_copies: float
    clip_seconds: float
    stash_seconds: float


class _Step(NamedTuple):
    seconds: float
    weight_bytes: float
    state_bytes: float
    temporary_bytes: float


def optimizer_cost(task: Task, layers: Sequence[Parameters], device: torch.device, rest: float = 0.0) -> OptimizerCost:
    """`layers` are each layer's trainable weights. `rest` is slept before each timed step."""
    known: dict[Hashable, _Step] = {(): _Step(0, 0, 0, 0)}
    for layer in layers:
        if _kind(layer) not in known:
            known[_kind(layer)] = _measure(task, layer, device, rest)
    steps = [known[_kind(layer)] for layer in layers]
    seconds = sum(step.seconds for step in steps)
    weight_bytes = sum(step.weight_bytes for step in steps)
    largest = max(steps, key=lambda step: step.weight_bytes)
    growth = min(1.0, largest.temporary_bytes / largest.weight_bytes) if device.type == "cuda" else 0.0

    # Small layers are also stepped together, which shows what a call costs and whether their temporaries add up.
    small = _smallest(layers)
    if len(small) > 1:
        joint = _measure(task, {name: weight for at in small for name, weight in layers[at].items()}, device, rest)
        seconds += joint.seconds - sum(steps[at].seconds for at in small)
        most = max((steps[at] for at in small), key=lambda step: step.temporary_bytes)
        growth = max(0.0, joint.temporary_bytes - most.temporary_bytes) / (joint.weight_bytes - most.weight_bytes)
        growth = growth if growth >= 0.5 else 0.0  # a loop over the tensors may keep the last one's temporary
    copies = sum(step.state_bytes for step in steps) / weight_bytes
    kinds = {_kind(layer): layer for layer in layers if layer}
    beside = {kind: _beside_the_step(layer, master_dtype(task.model), device) for kind, layer in kinds.items()}
    clipping, stashing = map(sum, zip(*(beside[_kind(layer)] for layer in layers if layer), strict=True))
    step_bytes = [round(step.temporary_bytes) for step in steps]
    return OptimizerCost(max(seconds, 0), round(copies, 2), step_bytes, round(growth, 1), clipping, stashing)


def why_unmergeable(task: Task, layers: Sequence[Parameters], device: torch.device) -> str | None:
    """Shifts the weights between two steps, as a merge would, and sees whether later steps undo that."""
    layer = max(layers, key=_values)
    with _made_up(task, layer, MERGE_VALUES, device):
        kinds = [type(optimizer) for optimizer in build_optimizers(task, list(layer.items()))]
    foreign = [kind.__name__ for kind in kinds if not kind.__module__.startswith("torch.optim.")]
    if not foreign:
        return None

    def end(shifted_at: int | None) -> Tensor:
        torch.manual_seed(0)
        with _made_up(task, layer, MERGE_VALUES, device) as (weights, gradients):
            optimizer = None
            for step in range(MERGE_STEPS):
                if step == shifted_at:
                    torch._foreach_add_(list(weights.masters.values()), 0.01)
                optimizer = optimizer or StageOptimizer(_unscheduled(task), weights.parameters, 1, None, merges=True)
                with weights.updating():
                    optimizer.step({name: gradient.clone() for name, gradient in gradients.items()}, 1.0, 0)
            return torch.cat([master.flatten() for master in weights.masters.values()])

    try:
        unshifted = end(None)
        # A shift from the start shows how much of one weight decay and the like leave.
        natural, merged = (float((end(step) - unshifted).mean()) for step in (0, 2))
        undone = natural > 0.001 and merged < 0.7 * natural
    except HetPipeError:  # a stage's own check has found the copy in the optimizer's state
        undone = True
    if not undone:
        return None
    return f"{' or '.join(foreign)} keeps its own copy of the weights, so it would undo the other workers' steps"


def _measure(task: Task, parameters: Parameters, device: torch.device, rest: float) -> _Step:
    try:
        return _step(task, parameters, VALUES_AT_ONCE, device, rest)
    except RuntimeError:
        if _values(parameters) <= VALUES_AT_ONCE:
            raise
    return _step(task, parameters, _values(parameters), device, rest)  # the optimizer relies on the true shapes


def _step(task: Task, parameters: Parameters, most_values: int, device: torch.device, rest: float) -> _Step:
    values, kernels = _values(parameters), SampledKernels(wide=False)
    sampled = device.type == "cpu" and values > SAMPLED_VALUES
    with _made_up(task, parameters, most_values, device) as (weights, gradients), kernels if sampled else nullcontext():

        def step(rest: float = 0.0) -> float:
            time.sleep(rest)
            lap = stopwatch(device)
            with weights.updating():
                optimizer.step(gradients, 1.0, 0)
            return lap() + kernels.take_skipped_seconds()

        with allocations(device) as first:
            optimizer = StageOptimizer(_unscheduled(task), weights.parameters, 1, None)
            step()
        with allocations(device) as second:
            step()
        seconds = median(step(rest) for _ in range(TIMED_STEPS))
        scale = values / _values(parameters)
    state = max(0, first.left + second.left)
    return _Step(scale * seconds, values * weights.dtype.itemsize, scale * state, scale * (second.peak - second.left))


def _beside_the_step(layer: Parameters, dtype: torch.dtype, device: torch.device) -> list[float]:
    """The seconds of clipping a layer's gradients, and of keeping a version of its weights for a minibatch in flight.

    Stashing takes several copies, so a large layer is timed with shorter tensors, and scaled.
    """
    most = SAMPLED_VALUES if device.type == "cpu" else VALUES_AT_ONCE  # less would time only the launches on a card
    share = min(1.0, most / max(_values(layer), 1))
    sizes = {name: math.ceil(share * parameter.numel()) for name, parameter in layer.items()}
    gradients = {name: torch.ones(size, dtype=dtype, device=device) for name, size in sizes.items()}
    parameters = {name: nn.Parameter(tensor) for name, tensor in gradients.items()}
    stashed, laps = Weights(parameters, dtype, "predicted", stash=True), []
    for _ in range(TIMED_STEPS):
        lap = stopwatch(device)
        gradient_norm(gradients.values())
        torch._foreach_mul_(list(gradients.values()), 0.5)
        clipping = lap()
        stashed.use(stashed.checkout(ahead=1))
        with stashed.updating():
            pass
        laps.append((clipping, lap()))
    return [median(column) / share for column in zip(*laps, strict=True)]


@contextmanager
def _made_up(
    task: Task, parameters: Parameters, most_values: int, device: torch.device
) -> Iterator[tuple[Weights, dict[str, Tensor]]]:
    """Gives the parameters random values and gradients, without loading their own."""
    dtype, share = master_dtype(task.model), min(1.0, most_values / _values(parameters))
    tables = (module for module in task.model.modules() if isinstance(module, nn.Embedding | nn.EmbeddingBag))
    sparse = {id(table.weight) for table in tables if table.sparse}
    gradients = {}
    with ExitStack() as stack:
        for name, parameter in parameters.items():
            shape = list(parameter.shape)
            if len(shape) > 1 and shape[0]:
                shape[0] = max(1, round(shape[0] * share))
            stack.callback(Contents(parameter).put_back)
            parameter.grad = None
            hold(parameter, torch.empty(shape, dtype=dtype, device=device).uniform_(-0.1, 0.1))
            gradient = torch.empty_like(parameter).uniform_(-1e-3, 1e-3)
            gradients[name] = gradient.to_sparse(1) if id(parameter) in sparse else gradient
        yield Weights(parameters, dtype), gradients


def _smallest(layers: Sequence[Parameters]) -> list[int]:
    """As many layers as may be stepped at once."""
    chosen, room = [], VALUES_AT_ONCE
    for index in sorted(range(len(layers)), key=lambda index: _values(layers[index])):
        if 0 < _values(layers[index]) <= room:
            chosen.append(index)
            room -= _values(layers[index])
    return sorted(chosen)


def _kind(layer: Parameters) -> Hashable:
    """Names count but for their numbers, since the task may pick an optimizer by them."""
    return tuple((re.sub(r"\d+", "", name), weight.shape) for name, weight in layer.items() if weight.numel())


def _values(parameters: Parameters) -> int:
    return sum(parameter.numel() for parameter in parameters.values())


def _unscheduled(task: Task) -> Task:
    return dataclasses.replace(task, scheduler=None)
