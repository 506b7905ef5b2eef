"""Time to a fixed accuracy or loss on slow links, and quality after equal samples."""

import math
from statistics import median
from typing import NamedTuple

from benchmarks.testbed.curves import Point, final_quality, reaching
from benchmarks.testbed.open_points import best_wave
from benchmarks.testbed.tables import grade, show, spread
from benchmarks.testbed.trials import trial, tuned
from benchmarks.testbed.tuning import SEEDS, peer_curve, peer_rate, samples_by_period, target_of
from benchmarks.testbed.workload import ACCUMULATING, BY_SPEED, DATA_PARALLEL, DDP, HETPIPE, LOCAL_SGD, PIPELINES

TUNED_WAVE = "HetPipe, wave tuned"


class Result(NamedTuple):
    period: int
    rate: float
    curves: list[list[Point]]
    """One for each seed."""


def peer_speed(workload, name, period, turn):
    return workload.recorded(["pace", name, period, turn], lambda: workload.run_peer(name, workload.slow, period))


def peer_period(workload, name):
    """The one that reaches the target first, or else the shortest."""
    if name in (DDP, BY_SPEED):
        return 1
    needed = samples_by_period(workload, name, 2 if name in (ACCUMULATING, LOCAL_SGD) else 1)
    reached = {period: samples for period, samples in needed.items() if math.isfinite(samples)}
    if len(reached) < 2:
        return min(needed)
    return min(reached, key=lambda period: reached[period] / peer_speed(workload, name, period, "tuning"))


def results(workload):
    """HetPipe is timed from its first forward pass to the end. A peer's curve comes from an unslowed run, and its
    times from its steady speed on the testbed, measured right after HetPipe's run of the same seed."""
    manifests = {HETPIPE: {}, TUNED_WAVE: {"sync": {"waveLength": best_wave(workload)}}}
    ours = {name: tuned(workload, "slow", fields) for name, fields in manifests.items()}
    found = {name: Result(best.wave_length, best.rate, []) for name, best in ours.items()}
    for name in (*DATA_PARALLEL, *PIPELINES):
        period = peer_period(workload, name)
        found[name] = Result(period, peer_rate(workload, name, period), [])
    for seed in SEEDS:
        for name, (period, rate, curves) in found.items():
            if name in manifests:
                curves.append(trial(workload, "slow", manifests[name], rate, seed).curve)
                continue
            speed, curve = peer_speed(workload, name, period, seed), peer_curve(workload, name, period, rate, seed)
            curves.append([point._replace(seconds=point.samples / speed) for point in curve])
    return found


def report(workload):
    model, target, found = workload.model, target_of(workload), results(workload)
    times = {name: [reaching(model, curve, target, "seconds") for curve in r.curves] for name, r in found.items()}
    rows = []
    for name, (period, rate, curves) in found.items():
        finals = [final_quality(model, curve) for curve in curves]
        low, high = sorted((min(finals), max(finals)), reverse=model == "gpt")
        quality = f"{grade(model, median(finals))} ({grade(model, low)} to {grade(model, high)})"
        rows.append([name, period, f"{rate:g}", spread(times[name]), quality])
    header = ["Contender", "Period", "Rate", f"Seconds to {grade(model, target)}", "After equal samples"]
    show(f"{model}: time to the target on slow links", header, rows)
    return found
