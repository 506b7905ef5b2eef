"""A link between stages against raw Gloo. Nothing here is slowed."""

import threading
import time
from queue import SimpleQueue

import torch
import torch.distributed as dist

from benchmarks.testbed.peers.ranks import run_ranks
from benchmarks.testbed.tables import show, spread
from hetpipe.protocol import Seed
from hetpipe.transport.link import Lane, Link

REPEATS = 9
MEGABYTES = (16, 64)
MEGABYTES_PER_TURN = 512


def transfers(me, megabytes, megabytes_per_turn=MEGABYTES_PER_TURN):
    """Pairs of gigabytes a second: HetPipe's link, and raw Gloo into one reused buffer."""
    tensor, count, arrived = torch.ones(megabytes * 2**18), megabytes_per_turn // megabytes, SimpleQueue()
    lane = Lane(dist.new_group())
    link = Link("peer", lane, lane, me.device, lambda *_: None)
    work = link.send_forever if me.rank == 0 else lambda: link.receive_forever(arrived.put, None, True)
    threading.Thread(target=work, daemon=True).start()

    def rate(send, receive):
        dist.barrier()
        began = time.monotonic()
        for _ in range(count):
            (receive if me.rank else send)()
        dist.barrier()
        return count * tensor.nbytes / (time.monotonic() - began) / 1e9

    ours = (lambda: link.send(Seed(chunk=0, span=(0, len(tensor)), values=tensor)), arrived.get)
    raw = (lambda: dist.send(tensor, 1), lambda: dist.recv(tensor, 0))
    return [(rate(*ours), rate(*raw)) for _ in range(1 + REPEATS)][1:]


def report(workload):
    bed, rows = workload.bed.at_full_speed(), []
    bed = bed.but(devices=bed.devices[1:3])
    for size in MEGABYTES:
        pairs = workload.of_hetpipe(["link", size], lambda size=size: run_ranks(bed, transfers, size)[0])
        ours, raw = zip(*pairs, strict=True)
        rows.append([f"{size} MiB", spread(ours, ".1f"), spread(raw, ".1f"), spread([a / b for a, b in pairs], ".2f")])
    show("Gigabytes a second between two nodes, unshaped", ["Tensor", "HetPipe", "Raw Gloo", "Ratio"], rows)
