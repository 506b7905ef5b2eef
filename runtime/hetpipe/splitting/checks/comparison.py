"""Compares the cut model with the user's own code, to catch what export changed without a word."""

import random
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.batches import leaves, load_batch, map_leaves
from hetpipe.randomness import randomness_kept, seed_everything
from hetpipe.splitting.cut.segments import CutGraph
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.export.guards import graph_inputs
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.objective import call_objective, set_mode
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec

CPU = torch.device("cpu")


def check_split(splitter: Splitter, spec: JobSpec, device: torch.device = CPU) -> None:
    """Raise Unsplittable unless results, gradients and buffers agree on batches of two shapes.

    It runs on the CPU, where the whole model fits, and changes no weight, buffer or random state.
    """
    task = splitter.task
    purposes: list[Purpose] = ["train"]
    if task.eval_data is not None:
        purposes += ["evaluate", "metrics"] if task.metrics else ["evaluate"]
    for purpose in purposes:
        data = task.data if purpose == "train" else task.eval_data
        picker = random.Random(spec.seed)
        state = PythonState(task)
        try:
            with randomness_kept(), torch.set_grad_enabled(purpose == "train"):
                sizes = [min(size, spec.batch_size) for size in (2, 4)]
                batches = [load_batch(task, data, picker.choices(range(len(data)), k=n), spec.seed) for n in sizes]
                _compare(splitter, purpose, batches)
        finally:
            state.restore()


def _compare(splitter: Splitter, purpose: Purpose, batches: list[Any]) -> None:
    task, tensors = splitter.task, splitter.tensors
    graphs = [splitter.graph(purpose, batches[0], "fp32", CPU)]
    for batch in batches[1:]:
        same = graphs[-1].flow.trace.guard.admits(leaves(batch))
        graphs.append(graphs[-1] if same else splitter.graph(purpose, batch, "fp32", CPU))
    cut_buffers, own_buffers = ({name: tensors.tensors[name].clone() for name in tensors.buffers} for _ in "ab")
    compared = [name for name in tensors.buffers if name in tensors.keys or name in splitter.layers.changing]
    state = PythonState(task)
    with tensors.replaced(own_buffers):
        for graph, batch in zip(graphs, batches, strict=True):
            seed_everything(0)
            expected = _with_gradients(_run_own_code(task, purpose, batch), tensors.trainable)
            expected |= {f"buffer {name}": tensors.current(name) for name in compared}
            seed_everything(0)
            try:
                found = _with_gradients(_run_layers(splitter, graph, batch, cut_buffers), tensors.trainable)
            except Unsplittable:
                raise
            except Exception as error:
                raise Unsplittable(f"its exported graph fails with {type(error).__name__}: {error}") from error
            if name := _first_difference(expected, found | {f"buffer {name}": cut_buffers[name] for name in compared}):
                raise _mismatch(purpose, name, state)
        state = PythonState(task)
        _run_own_code(task, purpose, batches[-1])
        for place in state.lengths + state.numbers:
            if place.changed():
                raise Unsplittable(f"each call changes {place.path} in Python", "keep that value in a buffer")


def _run_own_code(task: Task, purpose: Purpose, batch: Any) -> dict[str, Any]:
    """It leaves the model in train mode, as on a stage. Some merge their weights when they switch to eval mode."""
    try:
        set_mode(task.model, purpose == "train")
        return call_objective(task, purpose, _copied(batch))
    finally:
        set_mode(task.model, True)


def _copied(batch: Any) -> Any:
    return map_leaves(batch, lambda _, leaf: leaf.clone() if isinstance(leaf, Tensor) else leaf)


def _run_layers(splitter: Splitter, graph: CutGraph, batch: Any, buffers: dict[str, Tensor]) -> dict[str, Any]:
    values: Any = graph_inputs(leaves(batch), CPU)
    for layer in range(len(graph.cuts) - 1):
        sent = [value.clone() if isinstance(value, Tensor) else value for value in values]
        values = graph.segment(layer, layer, CPU)(sent, splitter.tensors.tensors | buffers, batch=_copied(batch))
    return dict(values)


def _with_gradients(results: dict[str, Any], weights: Mapping[str, Tensor]) -> dict[str, Any]:
    mean = results.get("mean")
    if not (isinstance(mean, Tensor) and mean.requires_grad):
        return results
    before = {name: weight.grad for name, weight in weights.items()}
    try:
        for weight in weights.values():
            weight.grad = None
        mean.backward()
        return results | {f"gradient of {name}": weight.grad for name, weight in weights.items()}
    finally:
        for name, weight in weights.items():
            weight.grad = before[name]


def _first_difference(expected: dict[str, Any], found: dict[str, Any]) -> str | None:
    gradients = [_dense(value) for name, value in expected.items() if name.startswith("gradient of ")]
    largest = max((float(gradient.norm()) for gradient in gradients), default=0.0)
    for name, value in expected.items():
        wanted, got = _dense(value), _dense(found.get(name))
        tolerance = max(1e-3, 16 * torch.finfo(_float_type(value)).eps)
        # A gradient that is zero but for rounding, like that of a bias before a norm, has no scale of its own.
        scale = float(wanted.norm()) + (0.01 * largest if name.startswith("gradient of ") else 1e-3)
        if float((wanted - got).norm()) > tolerance * scale:
            return name
    return None


def _mismatch(purpose: Purpose, name: str, state: PythonState) -> Unsplittable:
    what = f"metric {name!r}" if purpose == "metrics" else {"mean": "loss"}.get(name, name)
    mode = "train" if purpose == "train" else "eval"
    cause = f"once exported, it gives another {what} than its own code does in {mode} mode"
    if suspects := [place.path for place in state.flags + state.tensors if place.changed()]:
        return Unsplittable(f"{cause}; it keeps {', '.join(suspects[:3])} from call to call", "use a buffer for that")
    return Unsplittable(cause, "look for randomness, state or inference_mode outside torch's operations")


def _float_type(value: Any) -> torch.dtype:
    return value.dtype if isinstance(value, Tensor) and value.is_floating_point() else torch.float32


def _dense(value: Any) -> Tensor:
    tensor = torch.as_tensor(0.0 if value is None else value).detach().to_dense()
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return tensor.float().nan_to_num(0.0, 1e9, -1e9)
