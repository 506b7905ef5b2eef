"""torchft's fault-tolerant DDP on emulated devices of this machine, for benchmarks that kill its replicas.

The replicas reach each other over loopback, although torchft's Manager listens on every interface.
"""

import os
import time
from dataclasses import replace
from multiprocessing.connection import wait

import torch
from torch.utils.data import default_collate

from benchmarks.testbed.peers.algorithms import from_torchft
from benchmarks.testbed.peers.diloco import start_lighthouse, start_manager
from benchmarks.testbed.peers.lockstep import Learner
from hetpipe.emulation.pace import Pace
from hetpipe.heap import free_memory_kept
from hetpipe.launch.local.child import Child
from hetpipe.loading import load_task
from hetpipe_core.formats.attempt import Outcome

LOOPBACK = "127.0.0.1"
HEARTBEAT_MS = 1000
"""After this long, the lighthouse stops waiting for a dead replica. torchft's default is five times as long."""
JOIN_MS = 10_000
"""How long it waits for a living one. Leaving one out would make the next quorum heal it, time and again."""


class TorchftJob:
    """A context manager that trains the spec's task without end, with one replica for each slowdown.

    `commits` has a pair for each step of each replica that counted: the `time.monotonic()` at its end, and its samples.
    """

    def __init__(self, spec, slowdowns, out):
        self._spec, self._slowdowns, self._out = spec, slowdowns, out
        self._replicas, self._starts = {}, 0
        self.commits = []
        self.training = set()
        """The replicas that have committed a step since they started."""

    def __enter__(self):
        timeouts = {"heartbeat_timeout_ms": HEARTBEAT_MS, "join_timeout_ms": JOIN_MS}
        self._lighthouse, self._address = start_lighthouse(LOOPBACK, 1, **timeouts)
        try:
            for replica in range(len(self._slowdowns)):
                self.start(replica)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for replica in list(self._replicas):
            self.kill(replica)
        self._lighthouse.shutdown()

    @property
    def samples(self):
        return sum(samples for _, samples in self.commits)

    def start(self, replica):
        """A new process, which takes the weights and the optimizer's state from a living one."""
        self._starts += 1
        arguments = self._spec, replica, self._slowdowns[replica], self._address, self._starts
        self._replicas[replica] = Child(f"replica-{replica}", self._out, _train, *arguments)

    def kill(self, replica):
        self._replicas.pop(replica).close()
        self.training.discard(replica)

    def poll(self, seconds):
        wait([child.news for child in self._replicas.values()], seconds)
        for replica, child in self._replicas.items():
            for news in child.read():
                if isinstance(news, Outcome):
                    raise RuntimeError(f"{news.message}; its log is in {self._out}")
                self.commits.append(news)
                self.training.add(replica)


def _constant_rate(optimizer, _steps):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1.0)


def _train(send, spec, replica, slowdown, lighthouse, seed):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    task, pace, generator = load_task(spec), Pace(slowdown), torch.Generator().manual_seed(seed)
    learner = Learner(replace(task, scheduler=_constant_rate), task.model, None)
    manager, _store = start_manager(LOOPBACK, lighthouse, replica, learner, spec.network.timeout_seconds)
    model = from_torchft("ddp").DistributedDataParallel(manager, task.model)
    with free_memory_kept():
        while True:
            indices = torch.randint(len(task.data), (spec.batch_size,), generator=generator).tolist()
            batch = (task.collate or default_collate)([task.data[index] for index in indices])
            manager.start_quorum()
            with pace:
                loss = task.loss(model, batch)
                (loss[0] if isinstance(loss, tuple) else loss).backward()
            if manager.should_commit():
                with pace:
                    learner.update()
                send((time.monotonic(), spec.batch_size if manager.is_participating() else 0))
            learner.optimizer.zero_grad()
