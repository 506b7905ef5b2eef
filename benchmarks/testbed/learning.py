"""Time to a fixed accuracy or loss on slow links, and quality after equal samples."""

import math
from typing import NamedTuple

from benchmarks.testbed.curves import Point, final_quality, reaching
from benchmarks.testbed.tables import grade, grades, show, spread
from benchmarks.testbed.trials import trial, tuned_rate
from benchmarks.testbed.tuning import (
    LENGTHS,
    SAMPLES,
    SEEDS,
    TUNING_SEED,
    Peer,
    peer_curve,
    peer_rate,
    samples_needed,
    target_of,
)
from benchmarks.testbed.workload import ACCUMULATING, BY_SPEED, DATA_PARALLEL, DDP, HETPIPE, LOCAL_SGD, PIPELINES


class Result(NamedTuple):
    period: int
    length: int
    rate: float
    curves: list[list[Point]]
    """One for each seed."""


def tuned_peer(workload, name):
    """The period doubles for as long as that reaches the target sooner, and whole periods fill the run."""

    def seconds(peer):
        return samples_needed(workload, peer) / workload.peer_speed(peer.name, "slow", peer.period, TUNING_SEED)

    if name in (DDP, BY_SPEED):
        return Peer(name)
    for length in LENGTHS:
        best = Peer(name, 2 if name in (ACCUMULATING, LOCAL_SGD) else 1, length)
        if math.isfinite(samples_needed(workload, best)):
            break
    steps = SAMPLES[workload.model] * best.length // (workload.bed.batch_size * len(workload.bed.devices))
    while steps % (2 * best.period) == 0:
        longer = best._replace(period=2 * best.period)
        if math.isinf(samples_needed(workload, longer)) or seconds(longer) >= seconds(best):
            break
        best = longer
    return best


def tuned_hetpipe(workload):
    """The default manifest for each length, up to the first that reaches the target."""
    for length in LENGTHS:
        rate = tuned_rate(workload, "slow", {}, length)
        run = trial(workload, "slow", {}, rate, length=length)
        name = HETPIPE if length == 1 else f"{HETPIPE}, {length} times the samples"
        yield name, Result(run.plan.sync.wave_length, length, rate, [])
        if final_quality(workload.model, run.curve) >= target_of(workload):
            return


def results(workload):
    """HetPipe is timed from its first forward pass to the end. A peer's curve comes from an unslowed run, and its
    times from its steady speed on the testbed, measured right after HetPipe's run of the same seed."""
    ours = dict(tuned_hetpipe(workload))
    peers = {
        peer: Result(peer.period, peer.length, peer_rate(workload, peer), [])
        for peer in (tuned_peer(workload, name) for name in (*reversed(DATA_PARALLEL), *PIPELINES))
    }
    for seed in SEEDS:
        for _, length, rate, curves in ours.values():
            curves.append(trial(workload, "slow", {}, rate, seed, length=length).curve)
        for peer, (_, _, rate, curves) in peers.items():
            speed = workload.peer_speed(peer.name, "slow", peer.period, seed)
            curve = peer_curve(workload, peer, rate, seed)
            curves.append([point._replace(seconds=point.samples / speed) for point in curve])
    return ours | {peer.name: result for peer, result in peers.items()}


def report(workload):
    model, target, found, rows = workload.model, target_of(workload), results(workload), []
    for name, (period, length, rate, curves) in found.items():
        seconds = spread([reaching(model, curve, target, "seconds") for curve in curves])
        finals = grades(model, [final_quality(model, curve) for curve in curves])
        rows.append([name, period, f"{rate:g}", f"{SAMPLES[model] * length:,}", seconds, finals])
    header = ["Contender", "Period", "Rate", "Samples", f"Seconds to {grade(model, target)}", "At the end"]
    show(f"{model}: time to the target on slow links", header, rows)
    return found
