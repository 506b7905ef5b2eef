"""The measurements behind the update rule's defaults."""

from benchmarks.testbed.curves import final_quality
from benchmarks.testbed.ours import describe, hetpipe_speed
from benchmarks.testbed.tables import grade, show, spread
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
TIMED = ("the default", UNSTAGGERED, "D = 1")
REPEATS = 3
CLIPPING = {
    "clipNorm · √share": (DEEP, None),
    WHOLE_CLIP: (DEEP, WHOLE_CLIP),
    "no clipping": ({**DEEP, "clipNorm": 0}, None),
}


def trials(workload):
    """Each group has the best learning rate of its first case."""
    for setting, cases in (("slow", ON_SLOW_LINKS), ("fast", CLIPPING)):
        rate = tuned_rate(workload, setting, next(iter(cases.values()))[0])
        for name, (fields, variant) in cases.items():
            yield name, rate, trial(workload, setting, fields, rate, variant=variant)


def speeds(workload, plans):
    """On slow links, taking turns."""
    bed = workload.slow

    def measure(plan, repeat):
        key = ["rule", describe(plan), plan.sync.to_json(), repeat]
        return workload.recorded(key, lambda: hetpipe_speed(bed, bed.spec(), plan))["speed"]

    rounds = [{name: measure(plan, repeat) for name, plan in plans.items()} for repeat in range(REPEATS)]
    return {name: spread([found[name] for found in rounds]) for name in plans}


def report(workload):
    model, found = workload.model, list(trials(workload))
    timed = speeds(workload, {name: run.plan for name, _, run in found if name in TIMED})
    rows = [
        [name, describe(run.plan), f"{rate:g}", grade(model, final_quality(model, run.curve)), timed.get(name, "")]
        for name, rate, run in found
    ]
    show(f"{model}: the update rule's open points", ["Rule", "Plan", "Rate", "At the end", "Samples a second"], rows)
