"""Compares the cut model with the user's own code, to catch what cutting changed without a word."""

import random
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.batches import leaves, load_batch
from hetpipe.data.sampling import probe_data
from hetpipe.failures import is_out_of_memory
from hetpipe.randomness import randomness_kept, seed_everything
from hetpipe.splitting.checks.kernels import HALF_TYPES, WideKernels
from hetpipe.splitting.checks.optimizer import check_optimizer
from hetpipe.splitting.checks.piecewise import PassResult, run_layers, run_own_code
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.graph import Graph
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.refusal import KEEP_IN_BUFFER, Unsplittable
from hetpipe.weights.absent import is_absent
from hetpipe_core.api.job import JobSpec

CPU = torch.device("cpu")
THOROUGH_VALUES = 2**27
"""A model with more weights is compared on one batch, in train mode alone."""
MOST_OPERATIONS = {"cpu": 3e12, "cuda": 3e14}
MOST_VALUES_MADE = {"cpu": 2**28, "cuda": 2**34}
"""Of the weights that must be drawn, converted or copied each time that they are placed."""


def check_split(splitter: Splitter, spec: JobSpec, device: torch.device = CPU) -> None:
    """Raises Unsplittable unless results, gradients and buffers agree, and the optimizer keeps to its own weights.

    It holds one layer at a time, and changes no weight, buffer or random state.
    """
    task = splitter.task
    check_optimizer(splitter)
    purposes: list[Purpose] = ["train"]
    if task.eval_data is not None:
        purposes += ["evaluate", "metrics"] if task.metrics else ["evaluate"]
    is_small = sum(tensor.numel() for tensor in splitter.tensors.tensors.values()) <= THOROUGH_VALUES
    is_narrow = any(tensor.dtype in HALF_TYPES for tensor in splitter.tensors.tensors.values())
    for purpose in purposes:
        state, picker = PythonState(task), random.Random(spec.seed)
        try:
            with randomness_kept(device):
                data = probe_data(task, spec, purpose)
                sizes = [min(size, spec.batch_size) for size in ((2, 4) if is_small else (2,))]
                batches = [load_batch(task, data, picker.choices(range(len(data)), k=n), spec.seed) for n in sizes]
                graphs = _graphs(splitter, purpose, batches, device)
                if graphs and (is_small or (purpose == "train" and _is_affordable(splitter, batches[0], device))):
                    with WideKernels() if is_narrow else nullcontext():
                        _compare(splitter, purpose, graphs, batches, device, is_small)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            splitter.notices.append("the cut model was not compared with your code, for lack of memory on the device")
        finally:
            state.restore()


def _graphs(splitter: Splitter, purpose: Purpose, batches: list[Any], device: torch.device) -> list[Graph]:
    """There are none for metrics that the stages compute together, since those run as they are."""
    graphs: list[Graph] = []
    try:
        for batch in batches:
            same = graphs and graphs[-1].admits(batch)
            graphs.append(graphs[-1] if same else splitter.graph(purpose, batch, "fp32", device))
    except Unsplittable:
        if purpose != "metrics":
            raise
        splitter.notices.append(
            "Task.metrics cannot be computed in one pass of the pipeline, so the last stage runs it and fetches the "
            "others' weights as it goes; with a large model that is slow, so keep eval_data small"
        )
        return []
    return graphs


def _is_affordable(splitter: Splitter, batch: Any, device: torch.device) -> bool:
    tensors = splitter.tensors
    sizes = {name: tensor.numel() for name, tensor in tensors.tensors.items()}
    made = [
        name
        for name, tensor in tensors.tensors.items()
        if device.type != "cpu" or is_absent(tensor) or tensors.original_bytes([name]) or _is_converted(splitter, name)
    ]
    # A token counts as one position, and a patch of 768 values of an image or a sound as another.
    inputs = [leaf for leaf in leaves(batch).values() if isinstance(leaf, Tensor)]
    positions = max((leaf.numel() / (768 if leaf.is_floating_point() else 1) for leaf in inputs), default=1)
    operations = 10 * sum(sizes.values()) * positions
    if (
        operations <= MOST_OPERATIONS[device.type]
        and sum(sizes[name] for name in made) <= MOST_VALUES_MADE[device.type]
    ):
        return True
    splitter.notices.append("the cut model is too large to be compared with your code on this device")
    return False


def _is_converted(splitter: Splitter, name: str) -> bool:
    tensor = splitter.tensors.tensors[name]
    return splitter.tensors.placed_bytes([name]) != tensor.numel() * tensor.element_size()


def _compare(
    splitter: Splitter, purpose: Purpose, graphs: list[Graph], batches: list[Any], device: torch.device, is_small: bool
) -> None:
    task, tensors, layers = splitter.task, splitter.tensors, splitter.layers
    state = PythonState(task)
    narrow = {tensor.dtype for tensor in tensors.tensors.values()}.intersection(HALF_TYPES)
    rounding = max((torch.finfo(dtype).eps for dtype in narrow), default=0.0)
    for graph, batch in zip(graphs, batches, strict=True):
        seed_everything(0)
        expected = _by_name(splitter, run_own_code(task, tensors, purpose, batch, device))
        seed_everything(0)
        try:
            found = _by_name(splitter, run_layers(task, tensors, purpose, graph, len(layers.names), batch, device))
        except Exception as error:
            if isinstance(error, Unsplittable) or is_out_of_memory(error):
                raise
            raise Unsplittable(f"once cut, it fails with {type(error).__name__}: {error}") from error
        name = _first_difference(expected, found, rounding)
        if name and purpose == "metrics":  # such as one that reads a clock
            splitter.notices.append(
                f"the metric {name!r} had another value when the model was cut than when it was whole"
            )
            return
        if name:
            raise _mismatch(purpose, name, state)
    if splitter.division != "blocks" and is_small:  # a graph runs no Python at all
        state = PythonState(task)
        run_own_code(task, tensors, purpose, batches[-1], device)
        for place in state.lengths + state.numbers:
            if place.changed():
                raise Unsplittable(f"each call changes {place.path} in Python", KEEP_IN_BUFFER)


def _by_name(splitter: Splitter, outcome: PassResult) -> dict[str, Any]:
    kept = splitter.tensors.keys.keys() | splitter.layers.changing
    gradients = {f"gradient of {name}": outcome.gradients.get(name) for name in splitter.tensors.trainable}
    buffers = {f"buffer {name}": buffer for name, buffer in outcome.buffers.items() if name in kept}
    return outcome.results | gradients | buffers


def _first_difference(expected: dict[str, Any], found: dict[str, Any], rounding: float) -> str | None:
    """`rounding` is that of the model's coarsest type. An fp32 adapter's gradient has passed through it too."""
    gradients = [_dense(value) for name, value in expected.items() if name.startswith("gradient of ")]
    largest = max((float(gradient.norm()) for gradient in gradients), default=0.0)
    for name, value in expected.items():
        wanted, got = _dense(value), _dense(found.get(name))
        is_gradient = name.startswith("gradient of ")
        tolerance = max(1e-3, 16 * torch.finfo(_float_type(value)).eps, 8 * rounding if is_gradient else 0)
        # A gradient that is zero but for rounding, like that of a bias before a norm, has no scale of its own.
        scale = float(wanted.norm()) + (0.01 * largest if is_gradient else 1e-3)
        if float((wanted - got).norm()) > tolerance * scale:
            return name
    return None


def _mismatch(purpose: Purpose, name: str, state: PythonState) -> Unsplittable:
    what = "loss" if name == "mean" else name
    mode = "train" if purpose == "train" else "eval"
    cause = f"once cut, it gives another {what} than its own code does in {mode} mode"
    if suspects := [place.path for place in state.flags + state.tensors if place.changed()]:
        return Unsplittable(f"{cause}; it keeps {', '.join(suspects[:3])} from call to call", "use a buffer for that")
    return Unsplittable(cause, "look for randomness, state or inference_mode outside torch's operations")


def _float_type(value: Any) -> torch.dtype:
    return value.dtype if isinstance(value, Tensor) and value.is_floating_point() else torch.float32


def _dense(value: Any) -> Tensor:
    tensor = torch.as_tensor(0.0 if value is None else value).detach().cpu().to_dense()
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return tensor.float().nan_to_num(0.0, 1e9, -1e9)
