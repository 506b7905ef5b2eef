"""Checks that the parts of a minibatch, weighted by their counts, give the whole's loss and gradients."""

import copy
import math
import random
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe.data.batches import leaves, load_batch
from hetpipe.data.sampling import probe_data
from hetpipe.failures import is_out_of_memory
from hetpipe.randomness import randomness_kept, seed_everything
from hetpipe.splitting.checks.gradients import first_unlike_gradient
from hetpipe.splitting.checks.kernels import SteadyKernels
from hetpipe.splitting.checks.piecewise import run_own_code
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.objective import autocast, set_mode
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec

FULL_DEPTH_BYTES = 64 * 2**20
"""Of a larger model's alike blocks, only one runs."""
CANDIDATES = 32
_FP16_SCALE = 1024.0
"""Unscaled, the gradients of a mean over many tokens would underflow, in the parts otherwise than in the whole."""
_CAUSES = (
    "as happens when the loss compares a batch's samples with each other, or averages over something other than "
    "samples, such as tokens, and does not return (mean, count)"
)


@dataclass(frozen=True)
class _Result:
    loss: float
    count: float
    gradients: dict[str, Tensor]
    change: str | None
    """Something that the pass changed, and that several passes would change more often."""


def why_indivisible(task: Task, spec: JobSpec, device: torch.device) -> str | None:
    """The reason why microbatches would change the training, if there is one.

    It holds a few weights at a time, and leaves the model and the random generators as they were.
    """
    set_mode(task.model, True)
    tensors = ModelTensors(task.model)
    large = tensors.placed_bytes(tensors.tensors) > FULL_DEPTH_BYTES
    with randomness_kept(device), torch.enable_grad():
        shortest, longest, between = _unlike_samples(task, spec)
        parts = [[longest, between], [shortest]]
        while True:
            try:
                with _one_of_each_block(task.model) if large else nullcontext():
                    return _compare(task, tensors, spec, parts, device)
            except Exception as error:
                if is_out_of_memory(error) and len(parts[0]) > 1:
                    parts = [[longest], [shortest]]
                elif large and not is_out_of_memory(error):  # its code may need all its blocks
                    large = False
                else:
                    summary = str(error).strip().partition("\n")[0][:200]
                    return f"a part of one to three samples fails with {type(error).__name__}: {summary}"


def _compare(
    task: Task, tensors: ModelTensors, spec: JobSpec, parts: list[list[Any]], device: torch.device
) -> str | None:
    kernels = SteadyKernels()
    whole = _run(task, tensors, spec, [sample for part in parts for sample in part], device, kernels)
    if whole.change:
        return f"each pass changes {whole.change}, so a minibatch's parts would each change it anew"
    results = [result for part in parts if (result := _run(task, tensors, spec, part, device, kernels)).count]
    if not (results and math.isfinite(whole.loss)):
        return "a minibatch's parts could not be compared with the whole, which gave no finite loss"
    total = sum(result.count for result in results)
    loss = sum(result.loss * result.count / total for result in results)
    summed: dict[str, Tensor] = {}
    for result in results:
        for name, gradient in result.gradients.items():
            summed[name] = gradient * (result.count / total) + summed.get(name, 0)

    # A card may multiply in TF32, and picks its kernels by the batch's size.
    tolerance = max(1e-3 if device.type == "cpu" else 1e-2, 8 * kernels.rounding)
    if not math.isclose(loss, whole.loss, rel_tol=tolerance, abs_tol=1e-6):
        return f"a minibatch's parts give the loss {loss:.4g} and the whole {whole.loss:.4g}, {_CAUSES}"
    if unlike := first_unlike_gradient(whole.gradients, summed, tolerance):
        return f"a minibatch's parts give another gradient of {unlike} than the whole, {_CAUSES}"
    return None


def _run(
    task: Task, tensors: ModelTensors, spec: JobSpec, samples: list[Any], device: torch.device, kernels: SteadyKernels
) -> _Result:
    with SteadyKernels():  # a `collate` may mask at random
        batch = load_batch(task, copy.deepcopy(samples), range(len(samples)), spec.seed)
    # Kernels that run only on a card may need the job's precision.
    precision = "fp32" if device.type == "cpu" else spec.precision
    state = PythonState(task)
    try:
        with kernels, autocast(device.type, precision):
            outcome = run_own_code(task, tensors, "train", batch, device, _FP16_SCALE if precision == "fp16" else 1.0)
        changes = [place.path for place in state.numbers if isinstance(place.before, int) and place.changed()]
    finally:
        state.restore()
    changes += [
        f"the buffer {name}, as batch norm does"
        for name, value in outcome.buffers.items()
        if name in tensors.keys and not _same(value, tensors.tensors[name])
    ]
    mean, count = outcome.results["mean"], outcome.results["count"]
    count = len(samples) if count is None else count
    return _Result(float(mean), float(count), outcome.gradients, next(iter(changes), None))


def _same(one: Tensor, other: Tensor) -> bool:
    return one.layout != torch.strided or torch.equal(one.cpu().nan_to_num(), other.cpu().nan_to_num())


def _unlike_samples(task: Task, spec: JobSpec) -> tuple[Any, Any, Any]:
    """The shortest of some samples, the longest, and one between. Only unlike lengths show a mean without its count."""
    data = probe_data(task, spec)
    rows = random.Random(spec.seed).sample(range(len(data)), min(len(data), CANDIDATES))
    seed_everything(spec.seed)
    samples = sorted([data[row] for row in rows], key=lambda sample: _length(task, sample, spec.seed))
    return samples[0], samples[-1], samples[len(samples) // 2]


def _length(task: Task, sample: Any, seed: int) -> int:
    """The number of its values, without those that may be padding: the value at either end, wherever it recurs."""
    try:
        found = leaves(load_batch(task, [copy.deepcopy(sample)], [0], seed))
    except Exception:  # the comparison will meet this too, and report it
        return 0
    dense = [leaf.flatten() for leaf in found.values() if isinstance(leaf, Tensor) and leaf.layout == torch.strided]
    return sum(min(int((values != end).sum()) for end in (values[0], values[-1])) for values in dense if len(values))


@contextmanager
def _one_of_each_block(model: nn.Module) -> Iterator[None]:
    """Takes blocks that repeat an earlier one out of the model's lists. They would show nothing new."""
    with ExitStack() as stack:
        for module in list(model.modules()):
            if isinstance(module, nn.ModuleList) or type(module) is nn.Sequential:
                firsts: dict[Hashable, nn.Module] = {}
                for index, block in enumerate(module):
                    is_block = bool(list(block.children())) and bool(list(block.parameters()))
                    firsts.setdefault(_build_of(block) if is_block else index, block)
                if len(firsts) < len(module):
                    stack.callback(setattr, module, "_modules", module._modules)
                    module._modules = OrderedDict((str(at), block) for at, block in enumerate(firsts.values()))
        yield


def _build_of(block: nn.Module) -> tuple[Any, ...]:
    modules = tuple((type(module), module.training) for module in block.modules())
    return modules, tuple((name, *weight.shape, weight.requires_grad) for name, weight in block.named_parameters())
