"""A peer's learning curve, from one process that takes each device's turn.

No peer's arithmetic depends on timing, so this needs neither emulated devices nor a quiet machine. Each trainer below
is a generator that takes a step of all devices, and then yields the models whose weighted mean is scored.
"""

import copy
import math
from collections import defaultdict
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

from benchmarks.testbed import models
from benchmarks.testbed.peers.algorithms import power_sgd_state, streaming_diloco
from benchmarks.testbed.peers.hooks import BlockingGroup
from benchmarks.testbed.peers.settings import DILOCO, LOCAL_SGD, POWER_SGD
from hetpipe.data.order import epoch_indices
from hetpipe.heap import free_memory_kept

CLIP_NORM = 1.0
SCORED_AT_ONCE = 250


class Learner:
    """A model with its optimizer and schedule."""

    def __init__(self, task, model, steps):
        self.model, self.optimizer = model, task.optimizer(list(model.named_parameters()))
        self._scheduler = task.scheduler(self.optimizer, steps)

    def update(self):
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), CLIP_NORM)
        self.optimizer.step()
        self.optimizer.zero_grad()
        self._scheduler.step()


class LockstepManager:
    """Stands in for torchft's Manager. With a delay of one step or more, all workers have sent before any waits."""

    _use_async_quorum = False

    def __init__(self, sums, share):
        self._sums, self._share, self._sent, self._step = sums, share, 0, 0

    def allreduce(self, tensor, should_quantize):
        key, self._sent = self._sent, self._sent + 1
        self._sums[key] += tensor * self._share
        return SimpleNamespace(wait=lambda: tensor.copy_(self._sums[key]))

    def should_commit(self):
        self._step += 1
        return True

    def current_step(self):
        return self._step

    def _ignore(self, *_):
        """Nothing fails here, so there is no quorum to find and no state to hand on."""

    start_quorum = register_state_dict_fn = allow_state_dict_read = disallow_state_dict_read = _ignore


def rounds(data, sizes, steps, seed):
    """Each device's batch for each step, in the order in which HetPipe takes the samples."""
    joint = sum(sizes)
    for step in range(steps):
        epoch, start = divmod(step * joint, len(data) // joint * joint)
        indices = torch.tensor(epoch_indices("table", seed, epoch, len(data), start, start + joint))
        yield [models.as_batch(*data[own]) for own in indices.split(list(sizes))]


@contextmanager
def with_power_sgd(model, rank):
    """PowerSGD is linear in the gradients, so one rank with their mean computes what all ranks do together.

    With a plain group, the hook's nested waits now and then take both of Gloo's threads, and it hangs.
    """
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        wrapped = DistributedDataParallel(model)
        wrapped.register_comm_hook(power_sgd_state(BlockingGroup(), rank), powerSGD_hook)
        yield wrapped
    finally:
        dist.destroy_process_group()


def synchronous(task, peer, shares, batches, steps):
    learner = Learner(task, task.model, steps // peer.period)
    with with_power_sgd(task.model, peer.rank) if peer.name == POWER_SGD else nullcontext(task.model) as model:
        unreduced = getattr(model, "no_sync", nullcontext)
        for step, own in enumerate(batches, start=1):
            due = step % peer.period == 0
            for batch, share in zip(own, shares, strict=True):
                with nullcontext() if due and batch is own[-1] else unreduced():
                    (task.loss(model, batch) * share / peer.period).backward()
            if due:
                learner.update()
            yield [task.model] * len(shares)


def local_steps(task, learners, batches):
    for own in batches:
        for learner, batch in zip(learners, own, strict=True):
            task.loss(learner.model, batch).backward()
            learner.update()
        yield [learner.model for learner in learners]


def local_sgd(task, peer, shares, batches, steps):
    learners = [Learner(task, copy.deepcopy(task.model), steps) for _ in shares]
    for step, replicas in enumerate(local_steps(task, learners, batches), start=1):
        if step % peer.period == 0:
            merged = mean_of(replicas, shares).state_dict()
            for replica in replicas:
                replica.load_state_dict(merged)
        yield replicas


def diloco(task, peer, shares, batches, steps):
    if peer.delay < 1:
        raise ValueError("a lockstep run of DiLoCo needs a delay of at least 1")
    learners, sums = [Learner(task, copy.deepcopy(task.model), steps) for _ in shares], defaultdict(float)
    with ExitStack() as stack:
        for learner, share in zip(learners, shares, strict=True):
            stack.enter_context(streaming_diloco(LockstepManager(sums, share), learner.model, learner.optimizer, peer))
        yield from local_steps(task, learners, batches)


@torch.no_grad()
def mean_of(replicas, shares):
    mean = copy.deepcopy(replicas[0])
    for merged, *own in zip(mean.parameters(), *(replica.parameters() for replica in replicas), strict=True):
        merged.copy_(sum(value * share for value, share in zip(own, shares, strict=True)))
    return mean


def trained(model, peer, sizes, samples, seed, base=None):
    """After each step of all devices: the samples so far, and a function that gives the merged model."""
    torch.manual_seed(seed)
    task, joint = models.task(model, peer.rate, base), sum(sizes)
    steps, shares = samples // joint, [size / joint for size in sizes]
    trainer = {LOCAL_SGD: local_sgd, DILOCO: diloco}.get(peer.name, synchronous)
    with free_memory_kept():
        for step, replicas in enumerate(trainer(task, peer, shares, rounds(task.data, sizes, steps, seed), steps), 1):
            yield step * joint, partial(mean_of, replicas, shares)


@torch.no_grad()
def score(name, model):
    """The held-out loss and accuracy. Batch norm's statistics are taken anew, since merged weights have none."""
    sample, _ = models.as_batch(*models.evenly_spaced(models.data_of(name)[0], SCORED_AT_ONCE).tensors)
    torch.optim.swa_utils.update_bn([sample], model)
    model.eval()
    inputs, targets = models.as_batch(*models.scored_data(name).tensors)
    scores = torch.cat([model(some) for some in inputs.split(SCORED_AT_ONCE)])
    return float(models.criterion(scores, targets)), float(models.accuracy(scores, targets))


def lockstep_curve(model, peer, sizes, samples, seed, every, base=None, is_enough=None):
    """Samples, loss and accuracy after `every` so many samples. It ends early at a point that `is_enough`."""
    curve = []
    for done, merged in trained(model, peer, sizes, samples, seed, base):
        if done % every == 0:
            curve.append((done, *score(model, merged())))
            if not math.isfinite(curve[-1][1]) or (is_enough and is_enough(curve[-1])):
                break
    return curve
