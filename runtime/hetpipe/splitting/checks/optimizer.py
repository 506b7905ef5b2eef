"""Checks that the optimizer and its hooks touch only the weights that it is given, as it must on a stage."""

import traceback
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from hetpipe.splitting.blocks.dry_kernels import storage_of
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.refusal import Unsplittable, describe_line, is_model_code
from hetpipe.weights.model_tensors import hollow


def check_optimizer(splitter: Splitter) -> None:
    """Takes one step for the first layer with trainable weights, and one for the last, on stand-ins."""
    tensors, layers = splitter.tensors, splitter.layers
    owners = sorted(set(map(layers.owner, tensors.trainable)))
    if len(layers.names) > 1:
        for layer in dict.fromkeys(owners[:1] + owners[-1:]):
            _check_step(splitter, [name for name in tensors.trainable if layers.owner(name) == layer])


def _check_step(splitter: Splitter, names: list[str]) -> None:
    task = splitter.task
    refusals: list[Unsplittable] = []

    def observe(_: Any, inputs: list[Tensor], written: list[Tensor]) -> None:
        for name in (kernels.weights.get(storage_of(tensor)) for tensor in inputs):
            if name is not None and name not in names:
                cause = f"its optimizer, or a hook on it, uses {name}, which may be on another stage"
                refusals.append(Unsplittable(cause, "use only the parameters that Task.optimizer is given", _line()))
                raise refusals[-1]

    state = PythonState(task)
    # Other faults of the optimizer are reported where it runs on real weights.
    with splitter.stand_ins.installed() as kernels, suppress(Exception):
        named = [(name, kernels.stand_ins[name]) for name in names]
        for name in splitter.tensors.trainable:  # a hook may clip all gradients together, say
            gradient = kernels.stand_ins[name].grad = kernels.false(hollow(kernels.stand_ins[name]))
            if gradient.numel():
                kernels.weights[storage_of(gradient)] = name
        kernels.observer = observe
        made = task.optimizer(named)  # type: ignore[arg-type]
        for optimizer in [made] if isinstance(made, torch.optim.Optimizer) else made:
            getattr(optimizer, "train", lambda: None)()
            optimizer.step()
    state.restore()
    if refusals:
        raise refusals[0]


def _line() -> str | None:
    frames = [frame for frame in traceback.extract_stack() if is_model_code(frame.filename)]
    return describe_line(frames[-1].filename, frames[-1].lineno) if frames else None
