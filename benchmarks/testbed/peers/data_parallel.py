"""DDP, local SGD, and the devices each on its own. Each program gives samples a second."""

import time
from contextlib import nullcontext
from functools import partial
from statistics import fmean

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from benchmarks.testbed.peers.hooks import hook_of

BALANCING_ROUNDS = 8
BALANCING_POWER = 1.2
"""Above 1, because a part of a minibatch's time does not shrink with its size."""


def local_step(me, size, updating=True, learner=None):
    learner, batches = learner or me.learner(me.model), me.batches(size)

    def step():
        batch = next(batches)
        with me.pace:
            me.task.loss(me.model, batch).backward()
            if updating:
                learner.update()

    return step


def alone(me):
    size = me.bed.batch_size
    return size * me.steps_per_second(local_step(me, size), together=False)


def sizes_by_speed(me, updating):
    """Batch sizes that finish together, found by trying. Like devices share their measurements, and the later
    rounds are averaged."""
    devices, total = me.bed.devices, me.bed.batch_size * me.world
    wanted, tried = [1 / device.slowdown**BALANCING_POWER for device in devices], []
    for _ in range(BALANCING_ROUNDS):
        sizes, rates = _whole(wanted, total), [None] * me.world
        step = local_step(me, sizes[me.rank], updating)
        dist.all_gather_object(rates, me.steps_per_second(step, _already_warm if tried else step, together=False))
        wanted = [size * rate**BALANCING_POWER for size, rate in zip(sizes, rates, strict=True)]
        wanted = [fmean(w for w, other in zip(wanted, devices, strict=True) if other == one) for one in devices]
        tried.append([share / sum(wanted) for share in wanted])
    return _whole([fmean(shares) for shares in zip(*tried[2:], strict=True)], total)


def _already_warm():
    """Earlier rounds have warmed the device up."""


def _whole(shares, total):
    sizes = [2] * len(shares)
    for _ in range(total - sum(sizes)):
        sizes[min(range(len(shares)), key=lambda index: (sizes[index] + 0.5) / shares[index])] += 1
    return sizes


def exchange_seconds(me):
    """One all-reduce of the whole model."""
    values, times = torch.zeros(sum(p.numel() for p in me.model.parameters()), device=me.device), []
    for _ in range(4):
        dist.barrier()
        began = time.monotonic()
        dist.all_reduce(values)
        dist.barrier()
        times.append(time.monotonic() - began)
    return sorted(times[1:])[1]


def ddp_step(me, sizes, peer):
    """A function that accumulates so many minibatches, and takes a step."""
    megabytes = sum(p.nbytes for p in me.model.parameters()) / 2**20
    model = DistributedDataParallel(
        me.model, bucket_cap_mb=megabytes / peer.buckets, gradient_as_bucket_view=True, broadcast_buffers=False
    )
    model.register_comm_hook(None, hook_of(me, peer))
    learner, batches = me.learner(me.model), me.batches(sizes[me.rank])
    weight = sizes[me.rank] / fmean(sizes)

    def step(period):
        for index in range(1, period + 1):
            batch = next(batches)
            with me.pace, model.no_sync() if index < period else nullcontext():
                (me.task.loss(model, batch) * weight / period).backward()
        with me.pace:
            learner.update()

    return step


def ddp(me, sizes, peer):
    step = ddp_step(me, sizes, peer)
    if peer.rank:
        step(1)  # PowerSGD begins uncompressed
    return me.steps_per_second(partial(step, peer.period), partial(step, 1)) * sum(sizes) * peer.period


def local_sgd(me, sizes, peer):
    """The weights lie in one buffer, so that averaging them is one all-reduce and no copy."""
    parameters = list(me.model.parameters())
    flat = torch.nn.utils.parameters_to_vector(parameters).detach()
    torch.nn.utils.vector_to_parameters(flat, parameters)
    minibatch = local_step(me, sizes[me.rank])

    def step(period):
        for _ in range(period):
            minibatch()
        with me.pace:
            flat.mul_(sizes[me.rank] / sum(sizes))
        dist.all_reduce(flat)

    return me.steps_per_second(partial(step, peer.period), partial(step, 1)) * sum(sizes) * peer.period
