"""Replicas and shards in one thread, on links whose messages arrive in an order of the test's choosing."""

from collections import deque
from itertools import accumulate, pairwise

import torch
from torch import nn

from hetpipe.protocol import Message
from hetpipe.server.shard import Shard
from hetpipe.stage.exchange import open_exchange
from hetpipe.stage.replica import Replica
from hetpipe.stage.weights import Weights
from hetpipe.transport.wire import take_apart
from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import stage_ids, stage_plan
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan, WorkerPlan, resolve_sync
from hetpipe_core.wsp.routes import chunks

SHAPES = {"embedding": (40, 16), "filters": (8, 4, 3, 3), "bias": (8,), "wide": (12, 50), "tall": (30, 9), "gain": (9,)}
EDGES = [0, *accumulate(torch.Size(shape).numel() for shape in SHAPES.values())]


def random_plan(chance, **sync):
    """Two to four workers with cuts of their own, on up to three nodes, so that some pushes are relayed."""
    nodes, workers = chance.randint(1, 3), []
    for _ in range(chance.randint(2, 4)):
        spans = pairwise([0, *sorted(chance.sample(EDGES[1:-1], chance.randint(0, 2))), EDGES[-1]])
        place = {"product": None, "first_layer": 0, "last_layer": 0, "memory_mib": 1}
        stages = [StagePlan(node=str(chance.randrange(nodes)), span=span, **place) for span in spans]
        workers.append(WorkerPlan(batch_size=chance.randint(1, 9), stages=stages))
    shards = pairwise([0, *sorted(chance.sample(range(1, EDGES[-1]), nodes - 1)), EDGES[-1]])
    return Plan(
        device_kind="cpu",
        in_flight=1,
        samples_per_second=1,
        sync=resolve_sync(JobSpec(task="a:b", batch_size=1, sync=sync), chance.randint(1, 3), 1),
        workers=workers,
        servers=[ServerPlan(node=str(node), shard=[shard]) for node, shard in enumerate(shards)],
    )


def random_tensors(dtype=torch.float64):
    tensors = {name: torch.randn(shape, dtype=dtype) for name, shape in SHAPES.items()}
    return tensors | {"filters": tensors["filters"].contiguous(memory_format=torch.channels_last)}


class QueuedLink(deque):
    def send(self, message, traffic):
        self.append(message)


class Cluster:
    """`first` gives each worker's first weights."""

    def __init__(self, plan, first, chance, levels=False, device="cpu"):
        self.plan, self.chance, self.device = plan, chance, device
        self.chunks = chunks(plan, chunk_values=chance.choice([150, 256, 700]))
        pairs = {pair for chunk in self.chunks for pair in chunk.pushes_to.items()}
        self.links = {pair: QueuedLink() for pair in sorted(pairs | {pair[::-1] for pair in pairs})}
        self.ends, self.seeded, self.fragments = {}, [], {}
        for name in (f"server-{number}" for number in plan.servers_by_number):
            shard = Shard(self.chunks, name, plan.sync, self._links_of(name), lambda n=name: self.seeded.append(n))
            self.ends[name] = shard.handle, None
        self.masters, self.replicas = [{} for _ in plan.workers], [[] for _ in plan.workers]
        for stage in stage_ids(plan):
            self._add_stage(stage, first[stage.worker], levels)

    def deliver(self, most=10**9):
        """Some messages, of links chosen at random."""
        while most and (busy := [pair for pair, link in self.links.items() if link]):
            most -= 1
            sender, receiver = self.chance.choice(busy)
            if self.device == "cuda":
                torch.cuda.synchronize()
            queued = self.links[sender, receiver].popleft()
            envelope, tensors = take_apart(queued if isinstance(queued, Message) else queued())
            handler, destination = self.ends[receiver]
            place = destination(envelope.open(tensors)) if destination and tensors else None
            message = envelope.open([tensor.clone() if place is None else place.copy_(tensor) for tensor in tensors])
            message.sender = sender
            handler(message)

    def catch_up(self, worker):
        for replica in self.replicas[worker]:
            if replica.can_catch_up(10**9):
                replica.catch_up(10**9)

    def step(self, worker, minibatch, steps, count):
        for name, master in self.masters[worker].items():
            master += steps[name].to(self.device)
        for replica in self.replicas[worker]:
            replica.count += count
            if (minibatch - replica.fragment.due) % self.plan.sync.wave_length == 0:
                replica.push(minibatch)

    def rest(self, minibatch):
        replicas = [replica for own in self.replicas for replica in own]
        for replica in replicas:
            if replica.holds_back(minibatch):
                replica.flush(minibatch)
        self.deliver()
        for worker in range(len(self.masters)):
            self.catch_up(worker)
        assert all(replica.rests and replica.merged == minibatch for replica in replicas)

    def _links_of(self, name):
        return {receiver: link for (sender, receiver), link in self.links.items() if sender == name}

    def _add_stage(self, stage, first, levels):
        span, name = stage_plan(self.plan, stage).span, str(stage)
        own = [tensor for tensor, start in zip(SHAPES, EDGES, strict=False) if span[0] <= start < span[1]]
        weights = Weights({key: nn.Parameter(first[key].to(self.device)) for key in own}, first[own[0]].dtype)
        exchange = open_exchange(self.chunks, self._links_of(name), name, span, weights.masters, lambda: 0, self.plan)
        self.ends[name], self.fragments[stage] = (exchange.handler, exchange.destination), exchange.fragments
        self.masters[stage.worker] |= weights.masters
        if self.plan.sync.mode == "wsp":
            seeds = stage.worker == 0
            self.replicas[stage.worker] += [
                Replica(each, weights, {}, None, seeds, levels) for each in exchange.fragments
            ]
