"""A flaw of the emulation: the kernel's work on packets is booked to the thread that it interrupts, and slowed."""

import time

import torch
import torch.distributed as dist

from benchmarks.testbed.peers.data_parallel import local_step
from benchmarks.testbed.peers.ranks import run_ranks
from benchmarks.testbed.peers.settings import LOCAL_SGD
from benchmarks.testbed.tables import show, spread

TURNS = 12
STEPS = 3


def slowed_by_traffic(me, sizes):
    """The time of plain steps beside an all-reduce that they do not wait for, over their time on silent links."""
    step, values = local_step(me, sizes[me.rank]), torch.zeros(sum(p.numel() for p in me.model.parameters()))

    def seconds(traffic):
        dist.barrier()
        work = dist.all_reduce(values, async_op=True) if traffic else None
        began = time.monotonic()
        for _ in range(STEPS):
            step()
        ended = time.monotonic()
        if work:
            work.wait()
        return ended - began

    turns = [(seconds(True), seconds(False)) for _ in range(1 + TURNS)][1:]
    return sum(busy for busy, _ in turns) / sum(silent for _, silent in turns)


def report(workload):
    bed = workload.slow
    ratios = workload.of_peers(["packets"], lambda: run_ranks(bed, slowed_by_traffic, workload.sizes(LOCAL_SGD, bed)))
    header = ["A device's time while packets flow, over its time without"]
    show(f"{workload.model}: plain steps on slow links", header, [[spread(ratios, ".2f")]])
