"""Runs a peer's program with one process for each device, in one torch.distributed group."""

import math
import os
import tempfile
import time
import traceback
from itertools import count
from multiprocessing.connection import wait
from pathlib import Path

import torch
import torch.distributed as dist

from benchmarks.testbed.bed import Point
from hetpipe.loading import load_batch, load_task
from hetpipe.local.child import Child
from hetpipe.stage.pace import Pace
from hetpipe_core.attempt import Outcome


class Rank:
    def __init__(self, bed, rank):
        self.bed, self.rank, self.world = bed, rank, len(bed.devices)
        self.device = bed.devices[rank].torch_device
        self.pace = Pace(bed.devices[rank].slowdown)
        self.task = load_task(bed.spec())
        self.model = self.task.model.to(self.device)

    def batches(self, size):
        """Loading is not slowed, for HetPipe either."""
        data = self.task.data
        for first in count(self.rank * 1000, size):
            batch = load_batch(self.task, data, [(first + index) % len(data) for index in range(size)], first)
            yield [part.to(self.device) for part in batch]

    def time(self, step, samples_per_step, together=True, warm_up=2):
        """Ranks that train together agree on a number of steps after the warm-up, and exchange nothing else."""
        for _ in range(warm_up):
            began = self._now()
            step()
        steps = torch.tensor(math.ceil(self.bed.seconds / (self._now() - began)), device=self.device)
        if together:
            dist.all_reduce(steps, dist.ReduceOp.MAX)
        began = self._now()
        for _ in range(int(steps)):
            step()
        if together:
            dist.barrier()
        return [Point(0, began), Point(int(steps) * samples_per_step, self._now())]

    def _now(self):
        if self.device.type == "cuda":
            torch.cuda.synchronize()
        return time.monotonic()


def run_ranks(bed, program, *arguments):
    """What `program(Rank, *arguments)` returns on each device."""
    with tempfile.TemporaryDirectory() as folder:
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
        result = program(me, *arguments)
        dist.barrier()
        send(result)
        time.sleep(3600)  # until the others have reported too
    except BaseException as error:
        send(Outcome(process=f"rank-{rank}", reason="Crashed", message=repr(error), traceback=traceback.format_exc()))
