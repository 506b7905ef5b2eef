"""What the exchange costs a server in CPU time, and the links in bits, for each compression.

Real jobs of four workers push to one server that does nothing else. Two sizes of model tell the cost of a message
from that of a weight.
"""

import tempfile
from collections import Counter
from typing import NamedTuple

import psutil
import torch
from torch import nn

import hetpipe
from hetpipe_core.formats.plan import ServerPlan
from hetpipe_core.wsp.routes import chunks
from tests.runtime.harness import launch, plan_for, run_until, sent_bytes, spec_of

WORKERS = 4
WAVES_BY_WIDTH = {128: 120, 1024: 25}
WARM_WAVES = 5


class Cost(NamedTuple):
    """For one worker's push and its pull."""

    weights: int
    messages: int
    seconds: float
    bits: float
    """For each weight, each way, frames included."""


def task(width):
    return hetpipe.Task(
        model=nn.Sequential(*(nn.Linear(width, width, bias=False) for _ in range(4))),
        data=torch.randn(4096, width),
        loss=lambda model, batch: (model(batch) - batch).square().mean(),
        optimizer=lambda named: torch.optim.SGD([parameter for _, parameter in named], 1e-3),
    )


def measure(compression, width):
    sync = {"merge": "average", "compression": compression}
    spec = spec_of("benchmarks.exchange:task", args={"width": width}, batchSize=1, epochs=100, sync=sync)
    plan = plan_for(spec, [1] * WORKERS)
    weights = plan.trainable_values
    servers = [ServerPlan(node="apart", shard=[]), ServerPlan(node="alone", shard=[(0, weights)])]
    plan, readings = plan.model_copy(update={"servers": servers}), []
    with tempfile.TemporaryDirectory() as out, launch(spec, plan, out, http_port=0) as attempt:
        server = psutil.Process(attempt.children["server-1"].process.pid)
        for waves in (WARM_WAVES, WARM_WAVES + WAVES_BY_WIDTH[width]):
            run_until(attempt, lambda progress, waves=waves: progress.minibatches >= waves * WORKERS)
            readings.append((attempt.progress.minibatches, sum(server.cpu_times()[:2])))
        sent = sum(sent_bytes(attempt).values(), Counter())
        attempt.poll(0)
        bits = (sent["push"] + sent["pull"]) * 8 / 2 / attempt.progress.minibatches / weights
    pushes, seconds = (last - first for first, last in zip(*readings, strict=True))
    return Cost(weights, len(chunks(plan)), seconds / pushes, bits)


def main():
    print("| Compression | Bits a weight | ns a weight in all | ns a weight | ms a chunk |\n" + "| --- " * 5 + "|")
    for compression in ("none", "int8", "int4"):
        small, large = (measure(compression, width) for width in WAVES_BY_WIDTH)
        per_message = [cost.seconds / cost.messages for cost in (small, large)]
        sizes = [cost.weights / cost.messages for cost in (small, large)]
        slope = (per_message[1] - per_message[0]) / (sizes[1] - sizes[0])
        figures = (
            large.bits,
            large.seconds / large.weights * 1e9,
            slope * 1e9,
            (per_message[0] - slope * sizes[0]) * 1e3,
        )
        print(f"| {compression} | " + " | ".join(f"{figure:.2f}" for figure in figures) + " |", flush=True)


if __name__ == "__main__":
    main()
