"""Runs real multi-process jobs under a plan of the test's choosing, and the plain loop that they are compared with."""

import json
import time
import urllib.request
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np
import torch
from prometheus_client.parser import text_string_to_metric_families
from safetensors.torch import load_file
from torch.utils.data import default_collate

from hetpipe.launch.local.launcher import LocalAttempt
from hetpipe.loading import load_task
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.objective import set_mode
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan, WorkerPlan, resolve_sync

_sizes = {}


def spec_of(task, **fields):
    """`task` is a function or its name; `fields` are the manifest's, as in `batchSize=4, sync={"mode": ...}`."""
    name = task if isinstance(task, str) else f"{task.__module__}:{task.__name__}"
    return JobSpec.model_validate({"task": name, "batchSize": 4, "devices": {"kind": "cpu"}, **fields})


def layer_sizes(spec, division="operators"):
    """The number of trainable values in each layer."""
    key = (spec.task, json.dumps(spec.args, sort_keys=True), division)
    if key not in _sizes:
        task = load_task(spec)
        splitter = Splitter(task, spec.seed, division=division)
        sizes = {name: p.numel() for name, p in task.model.named_parameters() if p.requires_grad}
        layers = range(len(splitter.layers.names))
        _sizes[key] = [sum(sizes.get(name, 0) for name in splitter.owned(layer, layer)) for layer in layers]
    return _sizes[key]


def plan_for(
    spec,
    workers,
    *,
    in_flight=1,
    wave_length=None,
    batch_sizes=None,
    samples_per_wave=None,
    servers=2,
    slowdowns=None,
    nodes=None,
    recompute=False,
    microbatches=1,
    division="operators",
):
    """Each of `workers` is a number of stages, or a list of the layers at which its later stages start.

    `slowdowns` and `nodes` map (worker, stage) to a value. Server i is on node-i, and by default so is worker i.
    Unless the spec asks for another rule, pushes are exact and averaged, so that a test can tell what they should give.
    """
    if all(worker == 1 for worker in workers):
        sizes = [sum(p.numel() for p in load_task(spec).model.parameters() if p.requires_grad)]
    else:
        sizes = layer_sizes(spec, division)
    edges = [0, *accumulate(sizes)]
    batch_sizes = batch_sizes or [spec.batch_size] * len(workers)
    planned = []
    for w, cuts in enumerate(workers):
        if isinstance(cuts, int):
            assert cuts <= len(sizes), f"the model has only {len(sizes)} layers"
            cuts = [len(sizes) * s // cuts for s in range(1, cuts)]
        stages = [
            StagePlan(
                node=(nodes or {}).get((w, s), f"node-{w}"),
                product=f"card-{w}-{s}",
                first_layer=first,
                last_layer=end - 1,
                memory_mib=512,
                span=(edges[first], edges[end]),
                recompute=recompute,
                slowdown=(slowdowns or {}).get((w, s), 1),
            )
            for s, (first, end) in enumerate(pairwise([0, *cuts, len(sizes)]))
        ]
        planned.append(WorkerPlan(batch_size=batch_sizes[w], stages=stages, microbatches=microbatches))
    servers = servers if len(workers) > 1 else 1
    shards = pairwise(edges[-1] * i // servers for i in range(servers + 1))
    wave_length = wave_length or in_flight
    return Plan(
        device_kind=spec.devices.kind,
        in_flight=in_flight,
        samples_per_second=100,
        sync=resolve_sync(spec, wave_length, samples_per_wave or wave_length * sum(batch_sizes), plan_version=1),
        workers=planned,
        division=division,
        servers=[ServerPlan(node=f"node-{i}", shard=[shard], ram_mib=512) for i, shard in enumerate(shards)],
    )


def launch(spec, plan, out, **fields):
    """A context manager. Pass `http_port=0` for metrics; the ports are then in its `http_ports`."""
    return LocalAttempt(spec, plan, Path(out), **{"job": "test", "owner": "test", **fields})


def run_until(attempt, condition, seconds=120):
    """Let the job run until `condition(progress)` holds."""
    deadline = time.monotonic() + seconds
    while not condition(attempt.progress):
        outcome = attempt.poll(0.01)
        assert outcome is None, f"the job ended first: {outcome}"
        assert time.monotonic() < deadline, f"still waiting at {attempt.progress}"


def attempt_outcome(spec, plan, out, **fields):
    with launch(spec, plan, out, **fields) as attempt:
        return attempt.wait()


@dataclass
class Trained:
    weights: dict
    summary: dict


def train(spec, plan, out, **fields):
    outcome = attempt_outcome(spec, plan, out, **fields)
    assert outcome.reason == "Succeeded", f"{outcome.process}: {outcome.message}\n{outcome.traceback}"
    return Trained(load_file(Path(out, "model.safetensors")), json.loads(Path(out, "summary.json").read_text()))


def plain_loop(spec, samples_per_step, skipping=(), after_step=lambda model: None):
    """Ordinary single-process training on the same samples in the same order. Returns the task with its model.

    It leaves out the steps that hold any of the samples in `skipping`.
    """
    task = load_task(spec)
    size, batch_size = len(task.data), spec.batch_size
    stream = []
    for epoch in range(spec.epochs or spec.minibatches or 1):
        order = np.random.RandomState([spec.seed, epoch]).permutation(size).tolist() if spec.shuffle else range(size)
        stream += [(epoch, order[start : start + batch_size]) for start in range(0, size, batch_size)]
        if spec.minibatches and len(stream) >= spec.minibatches:
            break
    epochs = {}
    for epoch, indices in stream[: spec.minibatches]:
        epochs.setdefault(epoch, []).extend(indices)
    named = [(name, p) for name, p in task.model.named_parameters() if p.requires_grad]
    narrow = {p: (p.dtype, p.data.float()) for _, p in named if p.element_size() == 2}
    with _at_32_bits(narrow):
        made = task.optimizer(named)
    optimizers = made if isinstance(made, list) else [made]
    total = sum(map(len, epochs.values()))
    schedulers = [task.scheduler(each, -(-total // batch_size)) for each in optimizers if task.scheduler]
    seen = 0
    set_mode(task.model, True)
    _switch(optimizers, "train")
    for order in epochs.values():
        for start in range(0, len(order), samples_per_step):
            indices = order[start : start + samples_per_step]
            if not set(skipping) & set(indices):
                loss = task.loss(task.model, (task.collate or default_collate)([task.data[i] for i in indices]))
                loss, count = loss if isinstance(loss, tuple) else (loss, 1)
                if count:
                    loss.backward()
                    _step(spec, task, optimizers, narrow)
                    after_step(task.model)
            for _ in range((seen + len(indices)) // batch_size - seen // batch_size):
                for scheduler in schedulers if seen + len(indices) < total else ():
                    scheduler.step()
            seen += len(indices)
    with _at_32_bits(narrow):
        _switch(optimizers, "eval")
    return task


def _step(spec, task, optimizers, narrow):
    with _at_32_bits(narrow):
        if spec.clip_norm:
            torch.nn.utils.clip_grad_norm_(task.model.parameters(), spec.clip_norm)
        for optimizer in optimizers:
            optimizer.step()
        task.model.zero_grad()


def _switch(optimizers, mode):
    for optimizer in optimizers:
        getattr(optimizer, mode, lambda: None)()


@contextmanager
def _at_32_bits(narrow):
    """As in any mixed-precision loop, the optimizer steps 32-bit copies of 16-bit weights."""
    for parameter, (_, master) in narrow.items():
        gradient, parameter.grad = parameter.grad, None
        parameter.data = master
        parameter.grad = None if gradient is None else gradient.float()
    yield
    for parameter, (dtype, _) in narrow.items():
        narrow[parameter] = dtype, parameter.data
        parameter.data = parameter.data.to(dtype)


def history_of(out):
    return [json.loads(line) for line in Path(out, "history.jsonl").read_text().splitlines()]


def sent_bytes(attempt):
    """By process and kind of traffic, from the metrics of a job that was launched with `http_port=0`."""
    sent = {}
    for name, port in attempt.http_ports.items():
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            samples = [s for family in text_string_to_metric_families(page.read().decode()) for s in family.samples]
        sent[name] = Counter({sample.labels["kind"]: sample.value for sample in samples if "kind" in sample.labels})
    return sent


def assert_same_weights(weights, expected, tolerance=1e-5):
    """`expected` is a state dict, or a task from `plain_loop`."""
    expected = expected if isinstance(expected, dict) else expected.model.state_dict()
    assert weights.keys() == expected.keys()
    torch.testing.assert_close(weights, dict(expected), rtol=0, atol=tolerance, check_dtype=False)
