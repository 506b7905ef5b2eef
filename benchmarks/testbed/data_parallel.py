"""The data-parallel peers, and the devices each on its own."""

import time
from contextlib import nullcontext

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from benchmarks.testbed.bed import CLIP_NORM

BUCKETS = 8
"""DDP's default buckets of 25 MB would each hold one of these models whole, and so overlap nothing."""


def update(model, optimizer):
    torch.nn.utils.clip_grad_norm_(model.parameters(), CLIP_NORM)
    optimizer.step()
    optimizer.zero_grad()


def local_step(me, size):
    optimizer, batches = me.task.optimizer(list(me.model.named_parameters())), me.batches(size)

    def step():
        batch = next(batches)
        with me.pace:
            me.task.loss(me.model, batch).backward()
            update(me.model, optimizer)

    return step


def alone(me, size):
    return me.time(local_step(me, size), size, together=False)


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
    optimizer, batches = me.task.optimizer(list(model.named_parameters())), me.batches(sizes[me.rank])
    share = sizes[me.rank] / sum(sizes) / period

    def step():
        for index in range(1, period + 1):
            batch = next(batches)
            with me.pace, model.no_sync() if index < period else nullcontext():
                (me.task.loss(model, batch) * share).backward()
        with me.pace:
            update(model, optimizer)

    return me.time(step, sum(sizes) * period)


def local_sgd(me, sizes, period):
    """The weights lie in one buffer, so that averaging them is one all-reduce and no copy."""
    parameters = list(me.model.parameters())
    flat = torch.nn.utils.parameters_to_vector(parameters).detach()
    torch.nn.utils.vector_to_parameters(flat, parameters)
    minibatch = local_step(me, sizes[me.rank])

    def step():
        for _ in range(period):
            minibatch()
        with me.pace:
            flat.mul_(sizes[me.rank] / sum(sizes))
        dist.all_reduce(flat)

    return me.time(step, sum(sizes) * period)


def sizes_by_speed(lines, total):
    """The batch sizes that finish closest together. A device takes `fixed + each * size` seconds."""
    sizes = [2] * len(lines)
    for _ in range(total - sum(sizes)):
        sizes[min(range(len(lines)), key=lambda i: lines[i][0] + lines[i][1] * (sizes[i] + 1))] += 1
    return sizes
