"""Samples per second of every contender, with fast links, with slow links, and for a model that few devices fit."""

from statistics import fmean, median

from benchmarks.testbed import data_parallel
from benchmarks.testbed.ours import describe, hetpipe_speed, plan_of
from benchmarks.testbed.ranks import run_ranks
from benchmarks.testbed.tables import figure, show, spread
from benchmarks.testbed.workload import (
    ACCUMULATING,
    CUTS_BY_SPEED,
    DATA_PARALLEL,
    HETPIPE,
    LOCAL_SGD,
    PIPELINES,
    side_by_side,
)

LIMIT = "the limit"
TURNS, CLOSE_TURNS = range(1, 4), range(1, 8)
CLOSE = (LIMIT, HETPIPE, LOCAL_SGD, ACCUMULATING)
"""These differ by less than the machine's pace moves, so they get more turns."""
FEWEST_MICROBATCHES = 64
"""For 1F1B, so that filling and draining eight stages costs it about a tenth. On slow links the shortest step
can be faster, and the better one counts."""


def compare(workload, setting):
    """Contenders take turns, so a slow spell of the machine hits them alike. On slow links 1F1B leaves the cores nearly
    idle for a long time, so there its runs share the machine with each other."""
    bed = getattr(workload, setting)
    plan = plan_of(bed, bed.spec(), workload.profile)
    minibatches = plan.sync.samples_per_wave / bed.batch_size
    exchanging = 2 if setting == "large" else len(bed.devices)
    periods = dict.fromkeys((ACCUMULATING, LOCAL_SGD), (max(1, round(minibatches / exchanging)),))
    long_step = round(max(FEWEST_MICROBATCHES, minibatches) / len(bed.devices))
    periods |= dict.fromkeys(PIPELINES, (1, long_step) if setting == "slow" else (long_step,))

    def measure(name):
        if name == HETPIPE:
            return hetpipe_speed(bed, bed.spec(), plan)
        return {"speed": sum(run_ranks(bed, data_parallel.alone))}

    def run(case):
        name, turn = case
        if name in (HETPIPE, LIMIT):
            return workload.recorded(["speed", setting, name, turn], lambda: measure(name))
        return {"speed": max(workload.peer_speed(name, setting, period, turn) for period in periods.get(name, [1]))}

    names = [LIMIT, HETPIPE, *reversed(DATA_PARALLEL), *PIPELINES]
    if setting == "large":
        names = [HETPIPE, LOCAL_SGD, ACCUMULATING, CUTS_BY_SPEED]
    if setting == "slow" and bed.emulated:
        side_by_side(run, [(name, turn) for turn in TURNS for name in PIPELINES], lanes=6)
    rounds = [{name: run((name, turn)) for name in names if turn in TURNS or name in CLOSE} for turn in CLOSE_TURNS]
    return plan, {name: [found[name] for found in rounds if name in found] for name in names}


def report(workload):
    for setting in ("fast", "slow", "large") if workload.bed.emulated else ("fast",):
        plan, runs = compare(workload, setting)
        speeds = {name: [run["speed"] for run in found] for name, found in runs.items()}
        rows = [
            [name, spread(found), spread([a / b for a, b in zip(speeds[HETPIPE], found, strict=False)], ".2f")]
            for name, found in speeds.items()
        ]
        rate = getattr(workload, setting).bits_per_second
        links = f", {rate / 1e6:,.0f} Mbit/s" if rate else ""
        title = f"{workload.model}, {setting}{links}: {describe(plan)}; predicted {figure(plan.samples_per_second)}"
        show(title, ["Contender", "Samples a second", "HetPipe's over it"], rows)
        shares = sorted(runs[HETPIPE], key=lambda run: run["speed"])[len(CLOSE_TURNS) // 2]["shares"]
        rows = [
            [name, f"{fmean(found):.0%}", f"{median(found):.0%}", f"{max(found):.0%}"] for name, found in shares.items()
        ]
        show("Where HetPipe's stages spent their time", ["In", "Mean", "Median", "Most"], rows)
