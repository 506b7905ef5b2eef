"""What a longer wave costs in quality and in samples. The planner weighs that against the speed that it gains."""

from functools import partial
from itertools import product

from benchmarks.testbed.curves import SEEDS, final_quality, samples_to
from benchmarks.testbed.headline import TO_TARGET, hetpipe_trial
from benchmarks.testbed.peers.lessons import target_of
from benchmarks.testbed.tables import grades, show, spread
from benchmarks.testbed.workload import Workload, side_by_side

LENGTHS = (2, 4, 8)
LANES = 2


def report(workload: Workload) -> None:
    model, rows = workload.model, []
    _ = workload.slow, workload.profile  # these are timed, so they come before the lanes fill
    runs = {
        (length, seed): partial(hetpipe_trial, workload, seed, sync={"waveLength": length})
        for length, seed in product(LENGTHS, SEEDS)
    }
    side_by_side(runs.values(), LANES)
    for length in LENGTHS:
        curves = [runs[length, seed]().curve for seed in SEEDS]
        needed = ""
        if model in TO_TARGET:
            needed = spread([samples_to(model, curve, target_of(workload.records, model)) for curve in curves])
        rows.append([str(length), grades(model, [final_quality(model, curve) for curve in curves]), needed])
    show(f"{model}: the length of a wave", ["Wave", "At the end", "Samples to the target"], rows)
