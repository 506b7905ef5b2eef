"""DDP's communication hooks on an emulated device. Each takes the mean of the ranks' gradients.

A bucket's all-reduce starts when the device would have finished its gradients, and overlaps with the rest of the
backward pass.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from types import SimpleNamespace

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook, fp16_compress_hook
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import powerSGD_hook

from benchmarks.testbed.peers.algorithms import power_sgd_state
from benchmarks.testbed.peers.settings import FP16, POWER_SGD


def hook_of(me, peer):
    if peer.name == POWER_SGD:
        return PacedPowerSgd(me, peer.rank).reduce
    hook = fp16_compress_hook if peer.name == FP16 else allreduce_hook

    def reduce(_, bucket):
        me.pace.settle()
        return hook(None, bucket)

    return reduce


class BlockingGroup:
    """A process group whose all-reduces have ended when they return, so that their callbacks run in the caller."""

    def size(self):
        return dist.get_world_size()

    def allreduce(self, tensors, _options):
        dist.all_reduce(tensors[0])
        done = torch.futures.Future()
        done.set_result(tensors)
        return SimpleNamespace(get_future=lambda: done)


class PacedPowerSgd:
    """torch's hook, with its arithmetic charged to the device.

    Left alone, it computes in Gloo's threads, which are not slowed, and starts the all-reduces of several buckets in an
    order that may differ between ranks. Here one thread takes the buckets in turn, and the device sleeps off that
    thread's work as soon as it can.
    """

    def __init__(self, me, rank):
        self._me, self._state = me, power_sgd_state(BlockingGroup(), rank)
        self._thread, self._unpaid, self._under_way = ThreadPoolExecutor(1), SimpleQueue(), 0

    def reduce(self, _, bucket):
        self._me.pace.settle()
        reduced = torch.futures.Future()
        self._thread.submit(self._compress, bucket, reduced)
        self._under_way += 1
        while self._under_way and (bucket.is_last() or not self._unpaid.empty()):
            time.sleep(self._unpaid.get() * (self._me.bed.devices[self._me.rank].slowdown - 1))
            self._under_way -= 1
        self._me.pace.start()
        return reduced

    def _compress(self, bucket, reduced):
        began = time.thread_time()
        try:
            reduced.set_result(powerSGD_hook(self._state, bucket).wait())
        except Exception as error:
            reduced.set_exception(error)
        self._unpaid.put(time.thread_time() - began)
