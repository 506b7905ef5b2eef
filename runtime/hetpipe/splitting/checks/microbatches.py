"""Checks that the parts of a minibatch, weighted by their counts, give the whole's loss and gradients."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from hetpipe.data.batches import to_device
from hetpipe.randomness import randomness_kept, seed_everything
from hetpipe.splitting.checks.kernels import SteadyKernels
from hetpipe.splitting.export.python_state import PythonState
from hetpipe.splitting.objective import call_objective
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec


def why_indivisible(task: Task, spec: JobSpec, device: torch.device) -> str | None:
    """The reason why microbatches would change the training, if there is one. It leaves the model as it was."""
    samples = [task.data[index % len(task.data)] for index in range(4)]
    tensors, state, kernels = ModelTensors(task.model), PythonState(task), SteadyKernels()
    copies = {
        name: tensor.detach().to(device, copy=True).requires_grad_(tensor.requires_grad)
        for name, tensor in tensors.tensors.items()
    }
    weights = [copies[name] for name in tensors.trainable]

    def run(part: list[Any]) -> tuple[Tensor, float]:
        seed_everything(spec.seed)
        batch = to_device((task.collate or default_collate)(copy.deepcopy(part)), device)
        result = call_objective(task, "train", batch)
        gradients = torch.autograd.grad(result["mean"], weights, allow_unused=True, materialize_grads=True)
        values = torch.cat([value.detach().to_dense().flatten() for value in (result["mean"], *gradients)])
        return values, float(len(part) if result["count"] is None else result["count"])

    try:
        with randomness_kept(device), tensors.replaced(copies), torch.enable_grad(), kernels:
            (whole, _), (first, few), (rest, many) = run(samples), run(samples[:2]), run(samples[2:])
    finally:
        state.restore()
    difference = whole - (few * first + many * rest) / (few + many)
    if difference.norm() <= max(1e-3, 8 * kernels.rounding) * whole.norm():
        return None
    return "the parts of a minibatch give another loss or other gradients than the whole"
