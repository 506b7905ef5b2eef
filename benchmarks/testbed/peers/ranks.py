"""Times a peer's program with one process for each device, in one torch.distributed group."""

import math
import os
import tempfile
import time
import traceback
from multiprocessing.connection import wait
from pathlib import Path

import torch
import torch.distributed as dist

from benchmarks.testbed import models
from benchmarks.testbed.peers.lockstep import Learner
from hetpipe.emulation.pace import Pace
from hetpipe.heap import free_memory_kept
from hetpipe.launch.local.child import Child
from hetpipe_core.formats.attempt import Outcome

WARM_UP_STEPS = 2
SCHEDULED_STEPS = 1000


class Rank:
    """One device's part of a run. A learning rate of 0 costs the same time as any other, and never diverges."""

    def __init__(self, bed, rank, rate=0.0):
        self.bed, self.rank, self.world = bed, rank, len(bed.devices)
        self.device = bed.devices[rank].torch_device
        self.pace = Pace(bed.devices[rank].slowdown)
        torch.manual_seed(0)
        self.task = models.task(bed.model, rate, bed.base)
        self.model = self.task.model.to(self.device)

    def batches(self, size):
        """Loading is not slowed, for HetPipe either."""
        data, generator = self.task.data, torch.Generator().manual_seed(self.rank)
        while True:
            indices = torch.randint(len(data), (size,), generator=generator)
            yield [part.to(self.device) for part in models.as_batch(*data[indices])]

    def learner(self, part):
        return Learner(self.task, part, SCHEDULED_STEPS)

    def steps_per_second(self, step, warm_up=None, together=True):
        """`warm_up` is a shorter form of a long step. Ranks that train together agree on a number of steps after the
        first, and exchange nothing else."""
        for _ in range(WARM_UP_STEPS):
            (warm_up or step)()
        if together:
            dist.barrier()
        began = self.now()
        step()
        first = self.now() - began
        steps = torch.tensor(math.ceil(self.bed.seconds / first), device=self.device)
        if together:
            dist.all_reduce(steps, dist.ReduceOp.MAX)
        began = self.now()
        for _ in range(int(steps) - 1):
            step()
        return int(steps) / (first + self.now() - began)

    def now(self):
        if self.device.type == "cuda":
            torch.cuda.synchronize()
        return time.monotonic()


def run_ranks(bed, program, *arguments):
    """What `program(Rank, *arguments)` returns on each device."""
    with tempfile.TemporaryDirectory() as folder, bed.wired() as bed:
        children, results = [], {}
        try:
            for rank in range(len(bed.devices)):
                children.append(Child(f"rank-{rank}", Path(folder), _serve, bed, rank, folder, program, arguments))
            while waiting := [child for child in children if child.name not in results]:
                wait([child.news for child in waiting] + [child.process.sentinel for child in waiting])
                for child in waiting:
                    for news in child.read()[:1]:
                        if isinstance(news, Outcome):
                            raise RuntimeError(f"{news.message}\n{news.traceback}")
                        results[child.name] = news
        finally:
            for child in children:
                child.kill()
            for child in children:
                child.close()
        return [results[child.name] for child in children]


def _serve(send, bed, rank, folder, program, arguments):
    try:
        device = bed.devices[rank]
        bed.enter(device.node)
        os.environ["GLOO_SOCKET_IFNAME"] = "eth0" if bed.network else "lo"
        torch.set_num_threads(1)
        if device.card is not None:
            torch.cuda.set_device(device.card)
        me = Rank(bed, rank)
        backend = "gloo" if device.card is None else "nccl"
        dist.init_process_group(backend, f"file://{folder}/store", rank=rank, world_size=len(bed.devices))
        dist.barrier()
        with free_memory_kept():
            result = program(me, *arguments)
        dist.barrier()
        send(result)
        time.sleep(3600)  # until the others have reported too
    except BaseException as error:
        send(Outcome(process=f"rank-{rank}", reason="Crashed", message=repr(error), traceback=traceback.format_exc()))
