"""Runs cut models in one process, the way that stages do."""

from itertools import pairwise

import torch

from hetpipe.data.batches import leaves, load_batch, map_leaves
from hetpipe.loading import load_task
from hetpipe.randomness import seed_everything
from hetpipe.splitting.export.guards import graph_inputs
from hetpipe.splitting.objective import autocast, call_objective
from hetpipe_core.api.job import JobSpec

CPU = torch.device("cpu")


def spec_of(function, **fields):
    name = f"{function.__module__}:{function.__name__}"
    return JobSpec.model_validate({"task": name, "batchSize": 4, **fields})


def task_from(function, **args):
    return load_task(spec_of(function, args=args))


def batch_of(task, indices):
    return load_batch(task, task.data, indices, 0)


def received(value):
    if not isinstance(value, torch.Tensor):
        assert isinstance(value, int | float | bool | None)
        return value
    return value.detach().clone(memory_format=torch.contiguous_format).requires_grad_(value.requires_grad)


def through(stages, inputs):
    """Forward and backward through `stages`, which are functions of their inputs. Returns the last one's results."""
    passes = []
    for stage in stages:
        inputs = [received(value) for value in inputs]
        versions = [value._version for value in inputs if isinstance(value, torch.Tensor)]
        passes.append((inputs, outputs := stage(inputs)))
        assert versions == [value._version for value in inputs if isinstance(value, torch.Tensor)]
        inputs = outputs
    results = passes[-1][1]
    if torch.is_grad_enabled():
        results["mean"].backward()
        for (_, outputs), (inputs, _) in reversed(list(pairwise(passes))):
            pairs = [
                (out, got.grad)
                for out, got in zip(outputs, inputs, strict=True)
                if getattr(got, "grad", None) is not None
            ]
            if pairs:
                torch.autograd.backward(*zip(*pairs, strict=True))
    return results


def outcome(results, weights, buffers):
    gradients = {name: torch.zeros_like(w) if w.grad is None else w.grad for name, w in weights.items()}
    for weight in weights.values():
        weight.grad = None
    numbers = {
        name: value if value is None else torch.as_tensor(value).detach().double() for name, value in results.items()
    }
    return {"results": numbers, "gradients": gradients, "buffers": buffers}


def eager_outcome(task, tensors, purpose, batch, precision="fp32"):
    task.model.train(purpose == "train")
    seed_everything(1)
    copies = {name: tensors.tensors[name].clone() for name in tensors.buffers}
    own = map_leaves(batch, lambda _, leaf: leaf.clone() if isinstance(leaf, torch.Tensor) else leaf)
    with tensors.replaced(copies), torch.set_grad_enabled(purpose == "train"):
        with autocast("cpu", precision):
            results = call_objective(task, purpose, own)
        if purpose == "train":
            results["mean"].backward()
        return outcome(results, tensors.trainable, {name: tensors.current(name) for name in copies})


def cut_outcome(splitter, graph, starts, purpose, batch, precision="fp32"):
    """Each stage is given only the tensors that it would hold."""
    tensors, layers = splitter.tensors, len(splitter.layers.names)
    buffers = {name: tensors.tensors[name].clone() for name in tensors.buffers}
    every = tensors.tensors | buffers
    tables = every.keys() - set(splitter.owned(0, layers - 1))

    def stage(first, last):
        held = {name: every[name] for name in [*splitter.owned(first, last), *splitter.borrowed(first, last), *tables]}

        def run(inputs):
            with autocast("cpu", precision):
                return segment(inputs, held)

        segment = graph.segment(first, last, CPU)
        return run

    stages = [stage(first, end - 1) for first, end in pairwise([0, *starts, layers])]
    seed_everything(1)
    with torch.set_grad_enabled(purpose == "train"):
        return outcome(through(stages, graph_inputs(leaves(batch), CPU)), tensors.trainable, buffers)
