"""The paper's experiments on fast links, with its own rule beside the default."""

from benchmarks.testbed.bed import SPEEDS
from benchmarks.testbed.curves import SEEDS, final_quality
from benchmarks.testbed.open_points import DEEP
from benchmarks.testbed.ours import describe, hetpipe_speed, plan_of
from benchmarks.testbed.peers.lessons import target_of
from benchmarks.testbed.peers.settings import DDP, Peer
from benchmarks.testbed.tables import figure, grade, show
from benchmarks.testbed.trials import trial, tuned_rate

PAPER, DEFAULT = RULES = ("the paper's rule", "the default")
PAPERS_FIRST_RATE = 0.0125
PAPERS_SYNC = {"merge": "sum", "compression": "none", "weightVersion": "uniform"}
POLICIES = ("nodePartition", "equalDistribution", "hybridDistribution")
LOCAL = {"policy": "equalDistribution", "serverPlacement": "local"}


def manifest(workload, bed, rule, pins):
    """The paper's has equal batches and a wave of Nm, which the planner still chooses."""
    if rule == DEFAULT:
        return {"plan": pins}
    fields = {"plan": {**pins, "batchBySpeed": False}, "sync": PAPERS_SYNC}
    in_flight = plan_of(bed, bed.spec(**fields), workload.profile).in_flight
    return {"plan": {**fields["plan"], "inFlight": in_flight}, "sync": {**fields["sync"], "waveLength": in_flight}}


def measure(workload, bed, rule, **pins):
    spec = bed.spec(**manifest(workload, bed, rule, pins))
    plan = plan_of(bed, spec, workload.profile)
    key = ["paper", rule, describe(plan), plan.explanation.server_placement]
    return workload.of_hetpipe(key, lambda: hetpipe_speed(bed, spec, plan))


def speed_against_in_flight(workload):
    bed, counts = workload.fast.but(devices=workload.fast.devices[::2]), (1, 2, 4, 6)
    pins = {"workers": 1, "stagesPerWorker": len(bed.devices)}
    rows = [
        [rule, *(figure(measure(workload, bed, rule, **pins, inFlight=n)["speed"]) for n in counts)] for rule in RULES
    ]
    show(f"{workload.model}: one worker of a device from each node", ["Nm", *counts], rows)


def policies(workload):
    cases = {policy: {"policy": policy, "serverPlacement": "roundRobin"} for policy in POLICIES}
    rows = []
    for name, pins in {**cases, "equalDistribution, local": LOCAL}.items():
        runs = [measure(workload, workload.fast, rule, **pins) for rule in RULES]
        rows.append([name, *(f"{run['speed']:,.0f}; {run['bytes'] / 1e6:.2f} MB" for run in runs)])
    show(f"{workload.model}: samples a second, and bytes across nodes for a minibatch", ["Policy", *RULES], rows)


def adding_devices(workload):
    rows = []
    for count in range(1, len(SPEEDS) + 1):
        bed = workload.fast.but(devices=workload.fast.devices[: 2 * count])
        ddp = workload.of_peers(["paper", DDP, count], lambda bed=bed: workload.run_peer(Peer(DDP), bed))
        speeds = [measure(workload, bed, PAPER, **LOCAL)["speed"], measure(workload, bed, DEFAULT)["speed"]]
        rows.append(["".join(list(SPEEDS)[:count]), *map(figure, (ddp, *speeds))])
    show(f"{workload.model}: adding slower nodes", ["Nodes", DDP, *RULES], rows)


def clock_distances(workload):
    """Both rules get the paper's layout and wave. Each keeps its best rate for two deep pipelines at D = 0."""
    model, rows, target = workload.model, [], target_of(workload.records, workload.model)
    paper = manifest(workload, workload.fast, PAPER, LOCAL)
    rates = {
        PAPER: tuned_rate(workload, "fast", paper, start=PAPERS_FIRST_RATE),
        DEFAULT: tuned_rate(workload, "fast", DEEP),
    }
    for rule, sync in ((PAPER, paper["sync"]), (DEFAULT, {"waveLength": paper["sync"]["waveLength"]})):
        rate = rates[rule]
        for distance in (0, 4, 32):
            run = trial(workload, "fast", {**paper, "sync": {**sync, "clockDistance": distance}}, rate, SEEDS[0])
            seconds = figure(run.seconds_to(model, target))
            final = grade(model, final_quality(model, run.curve))
            rows.append([rule, distance, f"{rate:g}", figure(run.waiting, ".0%"), final, seconds])
    header = ["Rule", "D", "Rate", "Waiting on the clock", "At the end", f"Seconds to {grade(model, target)}"]
    show(f"{model}: clock distance, with {describe(run.plan)}", header, rows)


def report(workload):
    speed_against_in_flight(workload)
    policies(workload)
    adding_devices(workload)
    clock_distances(workload)
