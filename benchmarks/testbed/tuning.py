"""Finds each contender's learning rate, and the target that all must reach."""

import math

from benchmarks.testbed.bed import Lesson
from benchmarks.testbed.curves import Point, final_quality, reaching
from benchmarks.testbed.workload import ACCUMULATING, DDP, LOCAL_SGD

SAMPLES = {"vgg": 57_344, "resnet": 57_344, "gpt": 49_152}
"""Multiples of every period that is tried."""
FIRST_RATE = {"vgg": 0.2, "resnet": 0.2, "gpt": 0.0125}
TUNING_SEED = 0
SEEDS = (1, 2, 3)
LONGEST_PERIOD = 32


def best_rate(model, curve_at, start):
    """The grid doubles from `start` each way, and is widened until the best rate has a worse one on both sides."""
    scores = {}
    while missing := {start / 2, start, start * 2} - set(scores):
        scores |= {rate: final_quality(model, curve_at(rate)) for rate in sorted(missing)}
        start = max(sorted(scores), key=scores.get)
    return start


def peer_curve(workload, name, period, rate, seed=TUNING_SEED):
    """A peer's arithmetic does not depend on timing, so it runs without the slow-down. The synchronous peers take
    the same steps as each other, given the same samples per step, and share their runs."""
    name = name if name == LOCAL_SGD else DDP if period == 1 else ACCUMULATING
    bed = workload.bed.at_full_speed().but(lesson=Lesson(SAMPLES[workload.model], rate, seed))
    found = workload.recorded(
        ["tuning", name, period, rate, *[seed] * (seed != TUNING_SEED)], lambda: workload.run_peer(name, bed, period)
    )
    return [Point(*point) for point in found]


def peer_rate(workload, name, period):
    first = 2 if name == LOCAL_SGD else 1
    start = FIRST_RATE[workload.model] if period <= first else peer_rate(workload, name, period // 2)
    return best_rate(workload.model, lambda rate: peer_curve(workload, name, period, rate), start)


def target_of(workload):
    """Short of what tuned DDP ends with by 2 points of accuracy or 4% of loss: twice what counts as equal quality."""
    ddp = final_quality(workload.model, peer_curve(workload, DDP, 1, peer_rate(workload, DDP, 1)))
    return round(ddp * 1.04 if workload.model == "gpt" else ddp - 0.02, 2)


def samples_by_period(workload, name, period):
    """The samples that a peer needs for the target, for doubling periods up to the first that misses it."""
    needed, target = {}, target_of(workload)
    while period <= LONGEST_PERIOD and math.inf not in needed.values():
        curve = peer_curve(workload, name, period, peer_rate(workload, name, period))
        needed[period] = reaching(workload.model, curve, target, "samples")
        period *= 2
    return needed
