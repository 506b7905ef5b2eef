"""Runs cut models in one process, the way that stages do."""

import functools
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from queue import SimpleQueue
from types import SimpleNamespace
from unittest.mock import patch

import torch

from hetpipe.data.batches import load_batch, map_leaves
from hetpipe.loading import load_task
from hetpipe.randomness import seed_everything
from hetpipe.splitting import open_stage
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.objective import autocast, call_objective, set_mode
from hetpipe.weights.absent import release
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.job import JobSpec

CPU = torch.device("cpu")
DIVISIONS = ["blocks", "operators"]


def spec_of(function, **fields):
    name = f"{function.__module__}:{function.__name__}"
    return JobSpec.model_validate({"task": name, "batchSize": 4, **fields})


def task_from(function, **args):
    return load_task(spec_of(function, args=args))


def batch_of(task, indices):
    return load_batch(task, task.data, indices, 0)


def received(value):
    if not isinstance(value, torch.Tensor):
        assert isinstance(value, int | float | bool | bytes | None)
        return value
    return value.detach().clone(memory_format=torch.contiguous_format).requires_grad_(value.requires_grad)


def through(stages, inputs):
    """Forward and backward through `stages`, which are functions of their inputs. Returns the last one's results."""
    passes = []
    for stage in stages:
        inputs = [received(value) for value in inputs] if passes else inputs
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
    set_mode(task.model, purpose == "train")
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
    """While a stage runs, the model has only the tensors that it would hold."""
    tensors, layers = splitter.tensors, len(splitter.layers.names)
    buffers = {name: tensors.tensors[name].clone() for name in tensors.buffers}

    def stage(first, last):
        held = {*splitter.owned(first, last), *splitter.borrowed(first, last), *splitter.shared(first, last)}
        absent = {name: released(name, tensors.tensors[name]) for name in set(splitter.owned(0, layers - 1)) - held}
        names = {id(tensor): name for name, tensor in (buffers | absent).items()}

        def run(inputs):
            with autocast("cpu", precision), tensors.replaced(buffers | absent), patch.dict(tensors.names, names):
                return segment(inputs)

        segment = graph.segment(first, last, CPU)
        return run

    stages = [stage(first, end - 1) for first, end in pairwise([0, *starts, layers])]
    seed_everything(1)
    with torch.set_grad_enabled(purpose == "train"):
        return outcome(through(stages, graph.inputs(batch, CPU)), tensors.trainable, buffers)


def released(name, like):
    release(tensor := torch.empty(like.shape, dtype=like.dtype), name)
    return tensor


def open_stages(function, starts, division="blocks", device=CPU, args=None, **fields):
    """Stages as the runtime opens them, each with its own copy of the task."""
    spec = spec_of(function, args=args or {}, **fields)
    count = len(Splitter(load_task(spec), 0, division).layers.names)
    common = {"layer_count": count, "whole": False, "device": device, "division": division}
    return [
        open_stage(load_task(spec), spec, first_layer=first, last_layer=end - 1, **common)
        for first, end in pairwise([0, *starts, count])
    ]


def run(stages, purpose, batch):
    graph, inputs = stages[0].admit(purpose, batch)
    sent = [batch] * stages[0].later_stages_need_batch(purpose, graph)
    for stage in stages[1:]:
        stage.prepare(purpose, graph, lambda: sent[0])
    if stages[0].is_joint(purpose, graph):
        return run_jointly(stages, *sent)
    for stage in stages:
        for name, weight in stage.shared.items():
            weight.data = trainable(stages)[name].detach().clone()
    with torch.set_grad_enabled(purpose == "train"):
        calls = [functools.partial(stage.run, purpose, graph) for stage in stages]
        results = through(calls, inputs)
    for stage in stages:
        for name, weight in stage.shared.items():
            owned = trainable(stages)[name]
            if weight.grad is not None:
                owned.grad, weight.grad = weight.grad + (0 if owned.grad is None else owned.grad), None
    return results


def run_jointly(stages, batch):
    def end(outbox, inbox):
        def send(values):
            outbox.put([received(value) for value in values])

        return SimpleNamespace(send=send, receive=functools.partial(inbox.get, timeout=60))

    pipes = [(SimpleQueue(), SimpleQueue()) for _ in stages[1:]]
    upstream, downstream = [None, *(end(a, b) for a, b in pipes)], [*(end(b, a) for a, b in pipes), None]
    with ThreadPoolExecutor(len(stages)) as pool, torch.no_grad():
        lenders = [
            pool.submit(stage.run_jointly, batch, *ends)
            for stage, *ends in zip(stages[:-1], upstream, downstream, strict=False)
        ]
        metrics = stages[-1].run_jointly(batch, upstream[-1], None)
        assert [lender.result() for lender in lenders] == [None] * len(lenders)
    return metrics


def trainable(stages):
    return {name: weight for stage in stages for name, weight in stage.trainable.items()}


def state_of(stages):
    return {key: tensor for stage in stages for key, tensor in stage.tensors.by_key(stage.owned).items()}


def assert_runs_as_eager(stages, task, purpose, batch, tolerance=1e-12):
    expected = eager_outcome(task, ModelTensors(task.model), purpose, batch)
    seed_everything(1)
    found = outcome(run(stages, purpose, batch), trainable(stages), {})
    for part in ("results", "gradients"):
        torch.testing.assert_close(found[part], expected[part], rtol=tolerance, atol=tolerance, check_device=False)
