"""The measurements behind the update rule's defaults."""

from benchmarks.testbed.curves import final_quality
from benchmarks.testbed.ours import describe
from benchmarks.testbed.peers.settings import DDP, TUNED
from benchmarks.testbed.tables import grade, show
from benchmarks.testbed.trials import trial

DEEP = {"plan": {"workers": 2, "stagesPerWorker": 4, "inFlight": 4}, "sync": {"waveLength": 4}}
CASES = {
    "the default": ("slow", {}),
    **{f"merge: {merge}": ("slow", {"sync": {"merge": merge}}) for merge in ("isotropic", "average")},
    "compression: none": ("slow", {"sync": {"compression": "none"}}),
    **{f"L = {length}": ("slow", {"sync": {"waveLength": length}}) for length in (16, 32)},
    **{f"D = {distance}": ("slow", {"sync": {"clockDistance": distance}}) for distance in (1, 4)},
    "two pipelines": ("fast", DEEP),
    "two pipelines, no clipping": ("fast", {**DEEP, "clipNorm": 0}),
}


def report(workload):
    model, rows = workload.model, []
    rate = TUNED[model][DDP].rate
    for name, (setting, fields) in CASES.items():
        run = trial(workload, setting, fields, rate)
        rows.append([name, describe(run.plan), grade(model, final_quality(model, run.curve))])
    show(f"{model}: the update rule at DDP's learning rate", ["Rule", "Plan", "At the end"], rows)
