"""What the runtime costs: one stage against a plain loop, and a link against raw Gloo. Nothing here is slowed."""

import threading
import time
from queue import SimpleQueue

import torch
import torch.distributed as dist

from benchmarks.testbed import data_parallel
from benchmarks.testbed.ours import hetpipe_speed, plan_of, profile_of
from benchmarks.testbed.ranks import run_ranks
from benchmarks.testbed.tables import show, spread
from hetpipe.transport.link import Lane, Link
from hetpipe.transport.message import Message

REPEATS = 9
SHORTEST_MINIBATCH = 0.05
MEGABYTES = (16, 64)
MEGABYTES_PER_TURN = 512


def one_stage(workload):
    """The batch is the first multiple of the usual one that takes long enough."""
    bed = workload.bed.at_full_speed().but(devices=workload.bed.at_full_speed().devices[:1])

    def plain(bed):
        return run_ranks(bed, data_parallel.alone)[0]

    while (seconds := bed.batch_size / plain(bed.but(seconds=1))) < SHORTEST_MINIBATCH:
        bed = bed.but(batch_size=bed.batch_size + workload.bed.batch_size)
    spec = bed.spec(devices={"kind": bed.spec().devices.kind, "max": 1})
    plan = plan_of(bed, spec, profile_of(bed))
    return seconds, [hetpipe_speed(bed, spec, plan)["speed"] / plain(bed) for _ in range(REPEATS)]


def transfers(me, megabytes):
    """Pairs of gigabytes a second: HetPipe's link, and raw Gloo into one reused buffer."""
    tensor, count, arrived = torch.ones(megabytes * 2**18), MEGABYTES_PER_TURN // megabytes, SimpleQueue()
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

    ours = (lambda: link.send(Message("activations", {}, [tensor])), arrived.get)
    raw = (lambda: dist.send(tensor, 1), lambda: dist.recv(tensor, 0))
    return [(rate(*ours), rate(*raw)) for _ in range(1 + REPEATS)][1:]


def report_stage(workload):
    seconds, ratios = workload.recorded(["one stage"], lambda: one_stage(workload))
    header = ["Minibatch", "HetPipe's speed over a plain loop's"]
    show(f"{workload.model}: one worker of one stage", header, [[f"{seconds * 1e3:.0f} ms", spread(ratios, ".2f")]])


def report_link(workload):
    bed, rows = workload.bed.at_full_speed(), []
    bed = bed.but(devices=bed.devices[1:3])
    for size in MEGABYTES:
        pairs = workload.recorded(["link", size], lambda size=size: run_ranks(bed, transfers, size)[0])
        ours, raw = zip(*pairs, strict=True)
        rows.append([f"{size} MiB", spread(ours, ".1f"), spread(raw, ".1f"), spread([a / b for a, b in pairs], ".2f")])
    show("Gigabytes a second between two nodes, unshaped", ["Tensor", "HetPipe", "Raw Gloo", "Ratio"], rows)
