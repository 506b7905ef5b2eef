"""Finds each contender's learning rate, and the target that all must reach."""

from typing import NamedTuple

from benchmarks.testbed.bed import Lesson
from benchmarks.testbed.curves import Point, final_quality, reaching
from benchmarks.testbed.workload import ACCUMULATING, DDP, LOCAL_SGD

SAMPLES = {"vgg": 57_344, "gpt": 49_152}
"""Whole numbers of steps for the periods that double up to 32 or more."""
LENGTHS = (1, 2)
"""A contender that misses the target within those samples gets a run, and a schedule, twice as long."""
FIRST_RATE = {"vgg": 0.2, "gpt": 0.0125}
TUNING_SEED = 0
SEEDS = (1, 2, 3)


class Peer(NamedTuple):
    name: str
    period: int = 1
    length: int = 1


def best_rate(model, curve_at, start):
    """The grid doubles from `start` each way, and is widened until the best rate has a worse one on both sides."""
    scores = {}
    while missing := {start / 2, start, start * 2} - set(scores):
        scores |= {rate: final_quality(model, curve_at(rate)) for rate in sorted(missing)}
        start = max(sorted(scores), key=scores.get)
    return start


def peer_curve(workload, peer, rate, seed=TUNING_SEED):
    """A peer's arithmetic does not depend on timing, so it runs without the slow-down. The synchronous peers take the
    same steps as each other, given the same samples per step, and share their runs."""
    name = LOCAL_SGD if peer.name == LOCAL_SGD else DDP if peer.period == 1 else ACCUMULATING
    bed = workload.bed.at_full_speed().but(lesson=Lesson(SAMPLES[workload.model] * peer.length, rate, seed))
    key = ["tuning", name, peer.period, peer.length, rate, seed]
    return [Point(*point) for point in workload.recorded(key, lambda: workload.run_peer(name, bed, peer.period))]


def peer_rate(workload, peer):
    """The search starts at the rate of half the period."""
    start = FIRST_RATE[workload.model]
    if peer.period > 2:
        start = peer_rate(workload, peer._replace(period=peer.period // 2))
    return best_rate(workload.model, lambda rate: peer_curve(workload, peer, rate), start)


def target_of(workload):
    """Short of what tuned DDP ends with by 2 points of accuracy or 4% of loss: twice what counts as equal quality."""
    ddp = final_quality(workload.model, peer_curve(workload, Peer(DDP), peer_rate(workload, Peer(DDP))))
    return round(ddp * 1.04 if workload.model == "gpt" else ddp - 0.02, 2)


def samples_needed(workload, peer):
    curve = peer_curve(workload, peer, peer_rate(workload, peer))
    return reaching(workload.model, curve, target_of(workload), "samples")
