"""Runs a peer's program with one process for each device, in one torch.distributed group."""

import math
import os
import tempfile
import time
import traceback
from multiprocessing.connection import wait
from pathlib import Path

import torch
import torch.distributed as dist

from benchmarks.testbed.curves import curve_of, is_due, save_snapshot
from hetpipe.data.indexed import Collator, indexed_minibatches
from hetpipe.data.order import order_for
from hetpipe.emulation.pace import Pace
from hetpipe.heap import free_memory_kept
from hetpipe.launch.local.child import Child
from hetpipe.loading import load_task
from hetpipe_core.formats.attempt import Outcome
from hetpipe_core.wsp.samples import SampleSchedule, total_samples

WARM_UP_STEPS = 2


class Rank:
    def __init__(self, bed, rank, folder):
        self.bed, self.rank, self.world, self._folder = bed, rank, len(bed.devices), folder
        self.device = bed.devices[rank].torch_device
        self.pace = Pace(bed.devices[rank].slowdown)
        self._spec = bed.spec()
        self.task = load_task(self._spec)
        self.model = self.task.model.to(self.device)
        self._samples = total_samples(self._spec, len(self.task.data))

    def batches(self, sizes, place):
        """HetPipe's order of the samples. Loading is not slowed, for HetPipe either."""
        epoch_size, seed = len(self.task.data) // sum(sizes) * sum(sizes), self._spec.seed
        schedule = SampleSchedule(epoch_size, 0, self._samples, tuple(sizes), 1, sum(sizes))
        collator = Collator(self.task, "data", seed, parts=1, indexed=True)
        for load in indexed_minibatches(collator, schedule, place, order_for(epoch_size, self._spec.shuffle), seed):
            if (minibatch := load()).error:
                raise minibatch.error
            yield [part.to(self.device) for part in minibatch.parts[0].batch]

    def stepper(self, part, samples_per_step):
        """A function that takes an optimizer step on this part of the model."""
        optimizer = self.task.optimizer(list(part.named_parameters()))
        scheduler = self.task.scheduler(optimizer, self._samples // samples_per_step)

        def step():
            optimizer.step()
            optimizer.zero_grad()
            scheduler.step()

        return step

    def drive(self, step, samples_per_step, saved=None):
        """Gives the samples a second, unless there is a lesson. Then `saved` is this rank's part of each snapshot."""
        if self.bed.lesson is None:
            return self.steps_per_second(step) * samples_per_step
        dist.barrier()
        began = self.now()
        for samples in range(samples_per_step, self._samples + 1, samples_per_step):
            step()
            if saved is not None and is_due(samples - samples_per_step, samples, self._samples):
                save_snapshot(self._folder, self.rank, samples, self.now() - began, dict(saved.named_parameters()))
        return None

    def steps_per_second(self, step, together=True):
        """Ranks that train together agree on a number of steps after the warm-up, and exchange nothing else."""
        for _ in range(WARM_UP_STEPS):
            began = self.now()
            step()
        steps = torch.tensor(math.ceil(self.bed.seconds / (self.now() - began)), device=self.device)
        if together:
            dist.all_reduce(steps, dist.ReduceOp.MAX)
        began = self.now()
        for _ in range(int(steps)):
            step()
        if together:
            dist.barrier()
        return int(steps) / (self.now() - began)

    def now(self):
        if self.device.type == "cuda":
            torch.cuda.synchronize()
        return time.monotonic()


def run_ranks(bed, program, *arguments):
    """What `program(Rank, *arguments)` returns on each device. With a lesson: the run's curve."""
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
                child.close()
        return curve_of(bed, folder) if bed.lesson else [results[child.name] for child in children]


def _serve(send, bed, rank, folder, program, arguments):
    try:
        device = bed.devices[rank]
        bed.enter(device.node)
        os.environ["GLOO_SOCKET_IFNAME"] = "eth0" if bed.network else "lo"
        torch.set_num_threads(1)
        if device.card is not None:
            torch.cuda.set_device(device.card)
        me = Rank(bed, rank, folder)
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
