"""Streaming DiLoCo as real processes: torchft's own, with its lighthouse, quorums and process group."""

from datetime import timedelta

import torch
import torch.distributed as dist

from benchmarks.testbed.peers.algorithms import from_torchft, streaming_diloco
from benchmarks.testbed.peers.data_parallel import local_step

QUORUM_TICK_MS = 10
"""A tenth of torchft's default, so that nobody waits for the lighthouse."""


def start_lighthouse(host, replicas, **timeouts):
    """The server, which must be kept, and its address."""
    server = from_torchft("coordination").LighthouseServer(
        f"{host}:0", replicas, quorum_tick_ms=QUORUM_TICK_MS, **timeouts
    )
    return server, f"http://{host}:{server.address().rpartition(':')[2]}"


def start_manager(host, lighthouse, replica, learner, seconds=60, **options):
    """torchft's Manager for a replica of one process, and its store, which must be kept."""
    timeout, device = timedelta(seconds=seconds), next(learner.model.parameters()).device
    groups = from_torchft("process_group")
    group = (groups.ProcessGroupNCCL if device.type == "cuda" else groups.ProcessGroupGloo)(timeout)
    store = dist.TCPStore(host, 0, is_master=True, wait_for_workers=False)
    parts = {"model": learner.model, "optimizer": learner.optimizer}

    def load(state):
        for name, part in parts.items():
            part.load_state_dict(state[name])

    manager = from_torchft("manager").Manager(
        group,
        load,
        lambda: {name: part.state_dict() for name, part in parts.items()},
        min_replica_size=1,
        timeout=timeout,
        rank=0,
        world_size=1,
        store_addr=host,
        store_port=store.port,
        hostname=host,
        lighthouse_addr=lighthouse,
        replica_id=f"replica-{replica}",
        checkpoint_transport=from_torchft("checkpointing.pg_transport").PGTransport(group, timeout, device),
        init_sync=False,
        **options,
    )
    return manager, store


class PacedManager:
    """A Manager whose waits are not the device's work, and whose mean is weighted, where torchft's is plain."""

    def __init__(self, manager, pace, weight=1.0):
        self._manager, self._pace, self._weight = manager, pace, weight

    def __getattr__(self, name):
        return getattr(self._manager, name)

    def start_quorum(self):
        self._pace.settle()
        self._manager.start_quorum()
        self._pace.start()

    def allreduce(self, tensor, **options):
        tensor.mul_(self._weight)
        self._pace.settle()
        work = self._manager.allreduce(tensor, **options)
        return PacedWork(work, self._pace)

    def should_commit(self):
        self._pace.settle()
        committed = self._manager.should_commit()
        self._pace.start()
        return committed


class PacedWork:
    def __init__(self, work, pace):
        self._work, self._pace, self.get_future = work, pace, work.get_future
        pace.start()

    def wait(self):
        self._pace.settle()
        self._work.wait()
        self._pace.start()


def diloco_step(me, sizes, peer):
    """A function that trains on a minibatch, a context within which it does so under DiLoCo, and the Manager."""
    host, learner = me.bed.address(me.bed.devices[me.rank].node), me.learner(me.model)
    server, address = start_lighthouse(host, me.world) if me.rank == 0 else (None, None)
    dist.broadcast_object_list(addresses := [address])
    manager, store = start_manager(host, addresses[0], me.rank, learner, use_async_quorum=False)
    me.kept = server, store
    manager.start_quorum()  # the first one connects the replicas
    manager.allreduce(torch.zeros(me.world, device=me.device)).wait()
    paced = PacedManager(manager, me.pace, sizes[me.rank] * me.world / sum(sizes))
    merging = streaming_diloco(paced, me.model, learner.optimizer, peer, use_bucketization=True)
    return local_step(me, sizes[me.rank], learner=learner), merging, manager


def diloco(me, sizes, peer):
    minibatch, merging, manager = diloco_step(me, sizes, peer)

    def period():
        before = manager.current_step()
        with merging:
            for _ in range(peer.period):
                minibatch()
        if manager.current_step() != before + 2:
            raise RuntimeError(f"torchft did not merge both fragments: {manager.errored()}")

    return me.steps_per_second(period, minibatch) * sum(sizes) * peer.period
