"""The headline run: what it measures, most important first. `headline_tables` shows it.

Speeds need a quiet machine, and take turns. Curves are against samples, so they share the machine with each other.
"""

import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from statistics import median

from benchmarks.testbed.curves import SEEDS, samples_to
from benchmarks.testbed.models import FINE_TUNED, MODELS
from benchmarks.testbed.peers.lessons import base_file, peer_curve, same_arithmetic, target_of
from benchmarks.testbed.peers.settings import ACCUMULATING, DDP, DILOCO, FP16, LOCAL_SGD, POWER_SGD, TUNED, Peer
from benchmarks.testbed.trials import trial
from benchmarks.testbed.workload import HETPIPE, LIMIT, side_by_side
from hetpipe.launch.local.fork_server import fork_context

TO_TARGET = ("gpt", "vgg")
ON_FAST_LINKS = (Peer(LOCAL_SGD, period=8), Peer(ACCUMULATING, period=8), Peer(DILOCO, period=16, delay=2))
"""The peers that seldom wait for each other."""
LINK_BOUND = (DDP, FP16)
"""On slow links the links set their pace, and not the machine, so one turn is enough."""
STEPS = (
    *((model, settings) for model in TO_TARGET for settings in (None, ("slow",))),
    *((model, None) for model in FINE_TUNED),
    *((model, ("slower", "fast")) for model in MODELS),
)
"""A task, and the links on which it is timed, or None for its curves. Links of one step share each turn's limit."""


def turns_of(contender, setting, turns):
    return range(1 if setting == "slow" and getattr(contender, "name", None) in LINK_BOUND else turns)


def contenders(model, setting):
    peers = {"slow": TUNED.get(model, {}).values(), "slower": (), "fast": ON_FAST_LINKS}[setting]
    return [HETPIPE, *peers] if setting == "slow" else [LIMIT, HETPIPE, *peers]


def hetpipe_trial(workload, seed, length=1, **fields):
    """The default manifest but for `fields`, on slow links, at the learning rate that suits DDP."""
    return trial(workload, "slow", fields, TUNED[workload.model][DDP].rate, seed, length)


def hetpipe_length(workload):
    """Like a peer, HetPipe gets a run twice as long if it misses the target."""
    model, target = workload.model, target_of(workload.records, workload.model)
    needed = median(samples_to(model, hetpipe_trial(workload, seed).curve, target) for seed in SEEDS)
    return 1 if math.isfinite(needed) else 2


def measure_speeds(workload, settings, turns):
    _ = workload.slow, workload.profile  # so that these do not part the runs of a turn
    for turn, setting in product(range(turns), settings):
        for contender in contenders(workload.model, setting):
            if turn in turns_of(contender, setting, turns):
                workload.speed(contender, setting, turn)


def measure_curves(workload, lanes):
    model, records = workload.model, workload.records
    base_file(records, model)
    _ = workload.slow, workload.profile  # these are timed, so they come before the lanes fill
    peers = dict.fromkeys(map(same_arithmetic, TUNED[model].values()))
    with ProcessPoolExecutor(lanes, fork_context()) as pool:

        def apart(function, *arguments):
            return lambda: pool.submit(function, records, model, *arguments).result()

        ours = [partial(hetpipe_trial, workload, seed) for seed in SEEDS]
        side_by_side([*ours, *[apart(target_of)] * (model in TO_TARGET)], lanes)
        longer = model in TO_TARGET and hetpipe_length(workload) == 2
        ours = [partial(hetpipe_trial, workload, seed, 2) for seed in SEEDS if longer]
        side_by_side([*ours, *(apart(peer_curve, peer, seed) for peer in peers for seed in SEEDS)], lanes)


def measure_peers_curves(workloads, tell):
    """In this process alone. DDP comes first, since most rows need it, and then the closest peers."""
    for name, model in product((DDP, LOCAL_SGD, DILOCO, POWER_SGD), TUNED):
        if model in workloads and name in TUNED[model]:
            for seed in SEEDS:
                peer_curve(workloads[model].records, model, TUNED[model][name], seed)
            tell(f"{model}: the curves of {name}")


def measure(workloads, parts, turns, lanes, tell):
    """`parts` holds some of `speeds`, `curves` and `peers`."""
    if "peers" in parts:
        measure_peers_curves(workloads, tell)
    for model, settings in STEPS:
        if (workload := workloads.get(model)) is None:
            continue
        if settings is None and "curves" in parts:
            measure_curves(workload, lanes)
            tell(f"{model}: curves")
        elif settings and "speeds" in parts and (workload.emulated or "slow" in settings):
            measure_speeds(workload, settings, turns)
            tell(f"{model}: speeds on {' and '.join(settings)} links")
