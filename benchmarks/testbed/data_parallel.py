"""The data-parallel peers, and the devices each on its own."""

import time
from contextlib import nullcontext
from statistics import fmean

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from benchmarks.testbed.bed import CLIP_NORM

BUCKETS = 8
"""DDP's default buckets of 25 MB would each hold one of these models whole, and so overlap nothing."""
BALANCING_ROUNDS = 8
BALANCING_POWER = 1.2
"""Above 1, because a part of a minibatch's time does not shrink with its size."""


def updater(me, samples_per_step):
    parameters, step = list(me.model.parameters()), me.stepper(me.model, samples_per_step)

    def update():
        torch.nn.utils.clip_grad_norm_(parameters, CLIP_NORM)
        step()

    return update


def local_step(me, sizes, updating=True):
    update, batches = updater(me, sum(sizes)), me.batches(sizes, me.rank)

    def step():
        batch = next(batches)
        with me.pace:
            me.task.loss(me.model, batch).backward()
            if updating:
                update()

    return step


def alone(me):
    size = me.bed.batch_size
    return size * me.steps_per_second(local_step(me, [size] * me.world), together=False)


def sizes_by_speed(me, updating):
    """Batch sizes that finish together, found by trying. Like devices share their measurements, and the later
    rounds are averaged."""
    devices, total = me.bed.devices, me.bed.batch_size * me.world
    wanted, tried = [1 / device.slowdown**BALANCING_POWER for device in devices], []
    for _ in range(BALANCING_ROUNDS):
        sizes, rates = _whole(wanted, total), [None] * me.world
        dist.all_gather_object(rates, me.steps_per_second(local_step(me, sizes, updating), together=False))
        wanted = [size * rate**BALANCING_POWER for size, rate in zip(sizes, rates, strict=True)]
        wanted = [fmean(w for w, other in zip(wanted, devices, strict=True) if other == one) for one in devices]
        tried.append([share / sum(wanted) for share in wanted])
    return _whole([fmean(shares) for shares in zip(*tried[2:], strict=True)], total)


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


def ddp(me, sizes, period):
    """`period` minibatches are accumulated for each step. A bucket's all-reduce starts when the emulated device would
    have finished its gradients, and overlaps with the rest of the backward pass."""
    megabytes = sum(p.nbytes for p in me.model.parameters()) / 2**20
    model = DistributedDataParallel(
        me.model, bucket_cap_mb=megabytes / BUCKETS, gradient_as_bucket_view=True, broadcast_buffers=False
    )

    def reduce(_, bucket):
        me.pace.settle()
        future = dist.all_reduce(bucket.buffer(), async_op=True).get_future()
        me.pace.start()
        return future.then(lambda done: done.value()[0])

    model.register_comm_hook(None, reduce)
    update, batches = updater(me, sum(sizes) * period), me.batches(sizes, me.rank)
    share = sizes[me.rank] / sum(sizes) / period

    def step():
        for index in range(1, period + 1):
            batch = next(batches)
            with me.pace, model.no_sync() if index < period else nullcontext():
                (me.task.loss(model, batch) * share).backward()
        with me.pace:
            update()

    return me.drive(step, sum(sizes) * period, None if me.rank else me.model)


def local_sgd(me, sizes, period):
    """The weights lie in one buffer, so that averaging them is one all-reduce and no copy."""
    parameters = list(me.model.parameters())
    flat = torch.nn.utils.parameters_to_vector(parameters).detach()
    torch.nn.utils.vector_to_parameters(flat, parameters)
    minibatch = local_step(me, sizes)

    def step():
        for _ in range(period):
            minibatch()
        with me.pace:
            flat.mul_(sizes[me.rank] / sum(sizes))
        dist.all_reduce(flat)

    return me.drive(step, sum(sizes) * period, None if me.rank else me.model)
