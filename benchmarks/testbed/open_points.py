"""The measurements behind the update rule's defaults."""

from benchmarks.testbed.curves import final_quality, reaching
from benchmarks.testbed.ours import describe, hetpipe_speed, plan_of
from benchmarks.testbed.tables import figure, grade, show
from benchmarks.testbed.trials import tuned
from benchmarks.testbed.tuning import target_of
from benchmarks.testbed.watched import EQUAL_WEIGHTS, WHOLE_CLIP

WAVES = (4, 8, 16, 32)
DEEP = {"plan": {"workers": 2, "stagesPerWorker": 4, "inFlight": 4}, "sync": {"waveLength": 4}}
ON_SLOW_LINKS = {
    "the default": ({}, None),
    EQUAL_WEIGHTS: ({}, EQUAL_WEIGHTS),
    **{f"L = {length}": ({"sync": {"waveLength": length}}, None) for length in WAVES},
    **{f"D = {distance}": ({"sync": {"clockDistance": distance}}, None) for distance in (1, 4)},
}
CLIPPING = {
    "clipNorm × √share": (DEEP, None),
    WHOLE_CLIP: (DEEP, WHOLE_CLIP),
    "no clipping": ({**DEEP, "clipNorm": 0}, None),
}


def seconds_to_target(workload, fields, variant=None):
    """The samples needed, over the steady speed."""
    bed = workload.slow
    plan = plan_of(bed, spec := bed.spec(**fields), workload.profile)
    key = ["pace", describe(plan), plan.sync.clock_distance]
    speed = workload.recorded(key, lambda: hetpipe_speed(bed, spec, plan))["speed"]
    curve = tuned(workload, "slow", fields, variant).curve
    return reaching(workload.model, curve, target_of(workload), "samples") / speed


def best_wave(workload):
    return min(WAVES, key=lambda length: seconds_to_target(workload, {"sync": {"waveLength": length}}))


def report(workload):
    model, rows = workload.model, []
    for setting, cases in (("slow", ON_SLOW_LINKS), ("fast", CLIPPING)):
        for name, (fields, variant) in cases.items():
            best = tuned(workload, setting, fields, variant)
            seconds = figure(seconds_to_target(workload, fields, variant)) if setting == "slow" else ""
            rows.append([name, best.plan, f"{best.rate:g}", grade(model, final_quality(model, best.curve)), seconds])
    header = ["Rule", "Plan", "Rate", "At the end", f"Seconds to {grade(model, target_of(workload))}"]
    show(f"{model}: the update rule's open points", header, rows)
