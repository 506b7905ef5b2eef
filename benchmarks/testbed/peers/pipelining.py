"""The pipeline peer: torch.distributed.pipelining's 1F1B over all devices."""

import time
from functools import cache
from itertools import accumulate

import torch
import torch.distributed as dist
from torch.distributed.pipelining import PipelineStage, Schedule1F1B

from benchmarks.testbed.models import criterion
from benchmarks.testbed.peers.lockstep import CLIP_NORM


def module_seconds(me):
    """The forward and backward time of each of the Sequential's modules, on an unslowed device."""
    inputs, best = next(me.batches(me.bed.batch_size))[0], [float("inf")] * len(me.model)
    clock = time.thread_time if me.device.type == "cpu" else lambda: torch.cuda.synchronize() or time.monotonic()
    for _ in range(8):
        x = inputs
        for index, module in enumerate(me.model):
            began = clock()
            y = module(x)
            y.backward(torch.ones_like(y))
            best[index] = min(best[index], clock() - began)
            x = y.detach().requires_grad_()
    return best


def best_cuts(seconds, speeds):
    """The modules at which stages start, and the end, that make the slowest stage as fast as can be."""
    sums = [0, *accumulate(seconds)]

    @cache
    def rest(stage, start):
        if stage == len(speeds) - 1:
            return (sums[-1] - sums[start]) / speeds[stage], (start, len(seconds))
        choices = []
        for end in range(start + 1, len(seconds) - (len(speeds) - stage - 1) + 1):
            slowest, cuts = rest(stage + 1, end)
            choices.append((max(slowest, (sums[end] - sums[start]) / speeds[stage]), (start, *cuts)))
        return min(choices)

    return rest(0, 0)


def one_f_one_b(me, cuts, microbatches):
    class PacedStage(PipelineStage):
        def forward_one_chunk(self, *arguments, **options):
            with me.pace:
                return super().forward_one_chunk(*arguments, **options)

        def backward_one_chunk(self, *arguments, **options):
            with me.pace:
                return super().backward_one_chunk(*arguments, **options)

    def loss(scores, targets):
        with me.pace:
            return criterion(scores, targets)

    part = me.model[cuts[me.rank] : cuts[me.rank + 1]]
    schedule = Schedule1F1B(PacedStage(part, me.rank, me.world, me.device), microbatches, loss)
    samples = microbatches * me.bed.batch_size
    optimizer, batches = me.task.optimizer(list(part.named_parameters())), me.batches(samples)

    def step():
        if me.rank == 0:
            schedule.step(next(batches)[0])
        elif me.rank == me.world - 1:
            schedule.step(target=next(batches)[1], return_outputs=False)
        else:
            schedule.step()
        with me.pace:
            squares = torch.nn.utils.get_total_norm([p.grad for p in part.parameters()]).square()
        dist.all_reduce(squares)
        with me.pace:
            torch.nn.utils.clip_grads_with_norm_(part.parameters(), CLIP_NORM, squares.sqrt())
            optimizer.step()
            optimizer.zero_grad()

    return me.steps_per_second(step) * samples
