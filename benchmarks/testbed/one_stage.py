"""What the runtime costs: one worker of one stage against a plain loop. Nothing here is slowed."""

import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.testbed.ours import BedAttempt, plan_of, profile_of
from benchmarks.testbed.peers import data_parallel
from benchmarks.testbed.peers.ranks import Rank, run_ranks
from benchmarks.testbed.tables import show, spread
from benchmarks.testbed.timelines import minibatches_done
from hetpipe.heap import free_memory_kept

ROUNDS = 5
TURNS = 20
STEPS_PER_TURN = 4
SHORTEST_MINIBATCH = 0.05


@contextmanager
def frozen(attempt):
    def tell(number):
        for child in attempt.children.values():
            os.kill(child.process.pid, number)

    tell(signal.SIGSTOP)
    try:
        yield
    finally:
        tell(signal.SIGCONT)


def one_round(attempt, me, step):
    """The machine's pace moves by more than the cost in question, so the two take turns of a fraction of a second.
    The job is frozen during the plain loop's."""
    began, plain = time.monotonic(), 0.0
    for _ in range(TURNS):
        with frozen(attempt):
            turn = me.now()
            for _ in range(STEPS_PER_TURN):
                step()
            turn = me.now() - turn
        plain += turn
        time.sleep(turn)
    ended = time.monotonic()
    attempt.check(0)
    ours = minibatches_done(attempt.attempt.output_dir, began, ended) / (ended - began - plain)
    return ours / (TURNS * STEPS_PER_TURN / plain)


def ratios(bed):
    spec = bed.spec(devices={"kind": bed.spec().devices.kind, "max": 1})
    plan = plan_of(bed, spec, profile_of(bed))
    with TemporaryDirectory() as out, BedAttempt(bed, spec, plan, Path(out)) as attempt, free_memory_kept():
        me = Rank(bed, 0)
        step = data_parallel.local_step(me, bed.batch_size)
        while not attempt.progress.samples:
            step()
            attempt.check(0.5)
        return [one_round(attempt, me, step) for _ in range(ROUNDS)]


def measure(workload):
    """The batch is the first multiple of the usual one that takes long enough."""
    bed = workload.bed.at_full_speed().but(devices=workload.bed.at_full_speed().devices[:1])
    while (seconds := bed.batch_size / run_ranks(bed.but(seconds=1), data_parallel.alone)[0]) < SHORTEST_MINIBATCH:
        bed = bed.but(batch_size=bed.batch_size + workload.bed.batch_size)
    return seconds, ratios(bed)


def report(workload):
    seconds, found = workload.of_hetpipe(["stage"], lambda: measure(workload))
    header = ["Minibatch", "HetPipe's speed over a plain loop's"]
    show(f"{workload.model}: one worker of one stage", header, [[f"{seconds * 1e3:.0f} ms", spread(found, ".2f")]])
