"""Cuts the flat vector of weights into chunks, and says along which links each one is pushed and pulled.

A chunk lies within one server's shard and within one stage of every worker. When several stages of a node hold a
chunk that another node's server owns, their own node's server relays it: one combined push goes out and one pull
comes back. `merge: sum` adds each push as it comes, so there nothing is relayed.

Under a staggered plan each shard's chunks fall due evenly over the wave. A chunk then has the links nearly to itself,
so its merged values are back much sooner than a whole model's would be.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

from hetpipe_core.formats.attempt import StageId, server_name
from hetpipe_core.formats.plan import Plan, Span, SyncPlan
from hetpipe_core.wsp.samples import ceil_div

LARGEST_CHUNK = 1 << 19
SMALLEST_CHUNK = 1 << 12
SMALLEST_COMPRESSED_CHUNK = 1 << 14
"""Its frame then adds about a tenth of a bit to each value."""
CHUNKS_PER_SHARD = 6
"""A chunk is pulled only when all of it has been pushed, so pushes and pulls overlap only if a shard has several."""

CODE_BITS = {"int4": 4, "int8": 8}
BLOCK_VALUES = 64
"""Under compression, this many values share a 16-bit scale."""


def wire_bytes(sync: SyncPlan, value_bytes: int) -> float:
    """What one weight takes in a push, and again in a pull."""
    return value_bytes if sync.compression == "none" else CODE_BITS[sync.compression] / 8 + 2 / BLOCK_VALUES


@dataclass(frozen=True)
class Chunk:
    index: int
    start: int
    stop: int
    owner: str
    due: int
    """It is pushed after this minibatch of each wave, counted from 1."""
    pushes_to: dict[str, str]
    """For each stage and relay that holds the chunk, the next server. Pulls come back the same way."""

    @property
    def span(self) -> Span:
        return self.start, self.stop

    def sources(self, server: str) -> list[str]:
        return [source for source, target in self.pushes_to.items() if target == server]


def chunks(plan: Plan, chunk_values: int | None = None) -> list[Chunk]:
    if len(plan.workers) == 1:
        return []
    chunk_values = chunk_values or chunk_size(plan.sync, plan.trainable_values, len(plan.servers))
    shards = sorted((a, b, i) for i, server in enumerate(plan.servers) for a, b in server.shard if a < b)
    edges = {edge for stage in plan.stages for edge in stage.span} | {start for start, _, _ in shards}
    found: list[Chunk] = []
    numbers = list(plan.servers_by_number)
    sizes = [sum(stop - start for start, stop in server.shard) for server in plan.servers]
    done, length = [0] * len(sizes), plan.sync.wave_length
    for start, stop in pairwise(sorted(edges)):
        owner = shards[bisect_right(shards, start, key=lambda shard: shard[0]) - 1][2]
        route = _route(plan, start, numbers[owner])
        for first in range(start, stop, chunk_values):
            end = min(first + chunk_values, stop)
            done[owner] += end - first
            due = _due(done[owner], end - first, sizes[owner], length) if plan.sync.staggered else length
            found.append(Chunk(len(found), first, end, server_name(numbers[owner]), due, route))
    return found


def keep_whole(held: list[Chunk], tensors: Iterable[Span]) -> list[Chunk]:
    """A stage's chunks, cut anew so that each of its tensors falls due all at once: when the tensor's middle would.

    The plan knows no tensors. But all stages that hold a weight find the same chunk around it, and servers follow them.
    """
    starts = [chunk.start for chunk in held]
    borders: list[int] = []
    dues: list[int] = []
    for start, stop in tensors:
        due = held[bisect_right(starts, (start + stop) // 2) - 1].due
        if start < stop and dues[-1:] != [due]:
            borders.append(start)
            dues.append(due)
    parts: list[Chunk] = []
    before = held[0]
    for start, stop in pairwise(sorted({*starts, *borders, held[-1].stop})):
        chunk, due = held[bisect_right(starts, start) - 1], dues[bisect_right(borders, start) - 1]
        # An edge that only parted two dues has moved to a tensor's border, and would just cost a message.
        has_moved = chunk.due != before.due and chunk.pushes_to == before.pushes_to and parts[-1].due == due
        first = parts.pop().start if has_moved and stop - parts[-1].start <= LARGEST_CHUNK else start
        parts.append(replace(chunk, start=first, stop=stop, due=due))
        before = chunk
    return parts


def chunk_size(sync: SyncPlan, trainable_values: int, servers: int) -> int:
    """The most values in a chunk. Compressed chunks are fewer, since their number costs more than their bytes."""
    shard = ceil_div(trainable_values, servers)
    if sync.compression == "none":
        return min(max(ceil_div(shard, CHUNKS_PER_SHARD), SMALLEST_CHUNK), LARGEST_CHUNK)
    count = min(max(sync.wave_length, 2), CHUNKS_PER_SHARD, max(shard // SMALLEST_COMPRESSED_CHUNK, 1))
    pairs = ceil_div(shard, count * 2 * BLOCK_VALUES)
    return min(max(pairs * 2 * BLOCK_VALUES, SMALLEST_COMPRESSED_CHUNK), LARGEST_CHUNK)


def _due(done: int, size: int, shard: int, wave_length: int) -> int:
    """For the chunk of this size that ends `done` values into its shard. One that spans a border goes by its middle."""
    return ceil_div(2 * wave_length * done - min(wave_length * size, shard) + 1, 2 * shard)


def _route(plan: Plan, position: int, owner: int) -> dict[str, str]:
    nodes = {
        str(StageId(w, s)): stage.node
        for w, worker in plan.workers_by_number.items()
        for s, stage in enumerate(worker.stages)
        if stage.span[0] <= position < stage.span[1]
    }
    holders = Counter(nodes.values())
    servers = plan.servers_by_number
    relays = {
        server.node: server_name(number)
        for number, server in servers.items()
        if plan.sync.merge != "sum" and holders[server.node] > 1 and server.node != servers[owner].node
    }
    route = {stage: relays.get(node, server_name(owner)) for stage, node in nodes.items()}
    return route | dict.fromkeys(relays.values(), server_name(owner))
