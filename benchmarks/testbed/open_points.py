"""The measurements behind the update rule's defaults."""

from benchmarks.testbed.curves import final_quality
from benchmarks.testbed.ours import describe
from benchmarks.testbed.tables import grade, show
from benchmarks.testbed.trials import trial, tuned_rate
from benchmarks.testbed.watched import EQUAL_WEIGHTS, UNSTAGGERED, WHOLE_CLIP

WAVES = (16, 32)
DEEP = {"plan": {"workers": 2, "stagesPerWorker": 4, "inFlight": 4}, "sync": {"waveLength": 4}}
ON_SLOW_LINKS = {
    "the default": ({}, None),
    UNSTAGGERED: ({}, UNSTAGGERED),
    EQUAL_WEIGHTS: ({}, EQUAL_WEIGHTS),
    **{f"L = {length}": ({"sync": {"waveLength": length}}, None) for length in WAVES},
    **{f"D = {distance}": ({"sync": {"clockDistance": distance}}, None) for distance in (1, 4)},
}
CLIPPING = {
    "clipNorm · √share": (DEEP, None),
    WHOLE_CLIP: (DEEP, WHOLE_CLIP),
    "no clipping": ({**DEEP, "clipNorm": 0}, None),
}


def report(workload):
    """Each group of rows has the best learning rate of its first."""
    model, rows = workload.model, []
    for setting, cases in (("slow", ON_SLOW_LINKS), ("fast", CLIPPING)):
        rate = tuned_rate(workload, setting, next(iter(cases.values()))[0])
        for name, (fields, variant) in cases.items():
            run = trial(workload, setting, fields, rate, variant=variant)
            rows.append([name, describe(run.plan), f"{rate:g}", grade(model, final_quality(model, run.curve))])
    show(f"{model}: the update rule's open points", ["Rule", "Plan", "Rate", "At the end"], rows)
