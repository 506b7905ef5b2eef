"""The speeds that the headline leaves out: every form of DDP, 1F1B, and a model that few devices fit."""

from statistics import fmean, median

from benchmarks.testbed.peers.settings import ACCUMULATING, BY_SPEED, CUTS_BY_SPEED, DDP, LOCAL_SGD, PIPELINES, Peer
from benchmarks.testbed.tables import figure, show, spread
from benchmarks.testbed.workload import HETPIPE, LIMIT

TURNS = range(3)
PERIOD = 8
"""For 1F1B it makes 64 microbatches, so that filling and draining eight stages costs about a tenth."""


def contenders(setting):
    """The forms of each, of which the fastest counts. On slow links that can be 1F1B's shortest step."""
    found = {LIMIT: [LIMIT], HETPIPE: [HETPIPE]}
    found |= {name: [Peer(name, period=PERIOD)] for name in (LOCAL_SGD, ACCUMULATING)}
    found |= {name: [Peer(name)] for name in (BY_SPEED, DDP)}
    periods = (1, PERIOD) if setting == "slow" else (PERIOD,)
    found |= {name: [Peer(name, period=period) for period in periods] for name in PIPELINES}
    if setting == "large":
        return {name: found[name] for name in (HETPIPE, LOCAL_SGD, ACCUMULATING, CUTS_BY_SPEED)}
    return found


def compare(workload, setting):
    """Contenders take turns, so a slow spell of the machine hits them alike."""
    forms = contenders(setting)
    turns = [{name: max(workload.speed(form, setting, t) for form in forms[name]) for name in forms} for t in TURNS]
    return {name: [turn[name] for turn in turns] for name in forms}


def report(workload):
    for setting in ("fast", "slow", "large") if workload.emulated else ("fast",):
        speeds = compare(workload, setting)
        rows = [
            [name, spread(found), spread([a / b for a, b in zip(speeds[HETPIPE], found, strict=True)], ".2f")]
            for name, found in speeds.items()
        ]
        run = sorted((workload.hetpipe_run(setting, t) for t in TURNS), key=lambda run: run["speed"])[len(TURNS) // 2]
        rate = getattr(workload, setting).bits_per_second
        links = f", {rate / 1e6:,.0f} Mbit/s" if rate else ""
        title = f"{workload.model}, {setting}{links}: {run['plan']}; predicted {figure(run['predicted'])}"
        show(title, ["Contender", "Samples a second", "HetPipe's over it"], rows)
        rows = [
            [name, f"{fmean(found):.0%}", f"{median(found):.0%}", f"{max(found):.0%}"]
            for name, found in run["shares"].items()
        ]
        show("Where HetPipe's stages spent their time", ["In", "Mean", "Median", "Most"], rows)
