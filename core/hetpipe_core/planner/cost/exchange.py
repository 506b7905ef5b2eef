"""How long pushes take to come back merged: those of a whole wave, and those of one fragment."""

import math
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from hetpipe_core.formats.plan import SyncPlan
from hetpipe_core.planner.cost.pipeline import Layout
from hetpipe_core.planner.cost.servers import Servers
from hetpipe_core.planner.cost.timing import MESSAGE_SECONDS
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.sizes import Vector
from hetpipe_core.wsp.routes import chunk_size
from hetpipe_core.wsp.rules import Rules


class Fragments(NamedTuple):
    """How the weights are divided for the exchange."""

    number: int
    """In a wave."""
    chunk_values: int
    chunks_per_shard: float


class Exchange(NamedTuple):
    """The exchange of one wave."""

    seconds: float
    """For which it occupies the busiest link or server."""
    cause: Literal["exchange", "server"]
    node: int
    server_seconds: Vector
    """The CPU time of the server on each of the job's nodes."""
    fragments: Fragments = Fragments(0, 1, 0.0)
    largest_share: float = 1.0
    """Of a shard, in one fragment."""
    return_seconds: float = 0.0
    """From the push of that fragment until it is back."""

    def slower(self, factor: float) -> "Exchange":
        return self._replace(seconds=factor * self.seconds, return_seconds=factor * self.return_seconds)

    def awaited(self, rules: Rules) -> tuple[int, float]:
        """Under WSP: the minibatches within which a fragment must be back, and how often a wave can stall on one."""
        allowed = rules.grace + rules.clock_distance * rules.wave_length
        return allowed, rules.wave_length / max(allowed, self.largest_share * rules.wave_length)


def fragments_of(sync: SyncPlan, trainable_values: int, owners: int) -> Fragments:
    """As `routes.chunks` makes them, for shards of equal size."""
    size = chunk_size(sync, trainable_values, owners)
    per_shard = max(trainable_values / owners / size, 1.0)
    return Fragments(min(sync.wave_length, math.ceil(per_shard)) if sync.staggered else 1, size, per_shard)


def exchange_of(problem: Problem, layout: Layout, servers: Servers, wave_length: int, crossing: Vector) -> Exchange:
    """`crossing` is what each of the servers' nodes sends in one minibatch beside the exchange."""
    if len(layout.workers) == 1:
        return Exchange(0.0, "exchange", servers.nodes[0], np.zeros(len(servers.nodes)))
    problem.budget.spent += 40
    values, speeds = problem.sizes.offsets[-1], servers.link_speeds
    fragments = fragments_of(problem.sync_at(wave_length), values, len(servers.ram))
    value_seconds, chunk_seconds = problem.server_cost
    cpu_seconds = servers.handled_values * (value_seconds + chunk_seconds / fragments.chunk_values)
    on_links, in_servers = servers.link_bytes / speeds, cpu_seconds / servers.cores
    on_a_link = max(on_links.max(), _largest_stage(problem, layout) / problem.within_node)
    in_a_server = in_servers.max()

    share = max(1 / fragments.number, min(1.0, problem.pushes.largest_matrix * len(servers.ram) / max(values, 1)))
    # A chunk is pulled only when all its pushes are in, so the two directions overlap only among several chunks.
    unhidden = 1 / max(share * fragments.chunks_per_shard, 1.0)
    there_and_back = share * (1 + unhidden) * servers.push_bytes / speeds
    alone = np.maximum(on_links / fragments.number, there_and_back)
    # It may find a minibatch's activations on the link, and then gets half of it until one of the two is through.
    travel = max((alone + np.minimum(alone, crossing / speeds)).max(), on_a_link / fragments.number)
    merging = share * in_a_server
    delays = (4 if servers.relays else 2) * MESSAGE_SECONDS
    return Exchange(
        seconds=float(max(on_a_link, in_a_server)) + delays,
        cause="server" if in_a_server > on_a_link else "exchange",
        node=servers.nodes[int((in_servers if in_a_server > on_a_link else on_links).argmax())],
        server_seconds=cpu_seconds,
        fragments=fragments,
        largest_share=share,
        return_seconds=float(max(travel, merging) + unhidden * min(travel, merging)) + delays,
    )


def _largest_stage(problem: Problem, layout: Layout) -> float:
    """The bytes that it pushes."""
    offsets, partitions = problem.sizes.offsets, {worker.partition for worker in layout.workers}
    spans = {ends for partition in partitions for ends in pairwise(partition.positions)}
    return problem.wire_bytes * max(offsets[end] - offsets[start] for start, end in spans)
