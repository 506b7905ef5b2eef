"""Searches for each peer's best settings, starting from those in `peers.settings`."""

import math

from benchmarks.testbed.curves import final_quality, samples_to
from benchmarks.testbed.peers.lessons import peer_curve, target_of
from benchmarks.testbed.peers.settings import DDP, DILOCO, FP16, LOCAL_SGD, POWER_SGD, TUNED
from benchmarks.testbed.tables import show

LADDERS = {
    "length": (1, 2),
    "period": (1, 2, 4, 8, 16, 32),
    "rank": (1, 2, 4, 8, 16),
    "buckets": (1, 2, 4, 8),
    "delay": (1, 2, 3, 5),
    "outer_rate": (0.4, 0.7, 1.0, 1.4),
    "outer_momentum": (0.0, 0.3, 0.5, 0.7, 0.9),
}
KNOBS = {
    FP16: ("length", "period", "buckets"),
    POWER_SGD: ("length", "period", "rank"),
    LOCAL_SGD: ("length", "period"),
    DILOCO: ("length", "period", "delay", "outer_rate", "outer_momentum"),
}


def best_rate(model, curve_at, start):
    """The grid doubles from `start` each way, and is widened until the best rate has a worse one on both sides."""
    scores = {}
    while missing := {start / 2, start, start * 2} - set(scores):
        scores |= {rate: final_quality(model, curve_at(rate)) for rate in sorted(missing)}
        start = max(sorted(scores), key=scores.get)
    return start


def neighbours(peer):
    """The settings that differ in one knob by one rung. A fragment must land before the next one leaves."""
    found = [peer._replace(rate=peer.rate * factor) for factor in (0.5, 2)]
    for knob in KNOBS[peer.name]:
        ladder = LADDERS[knob]
        rung = ladder.index(getattr(peer, knob))
        found += [peer._replace(**{knob: ladder[other]}) for other in (rung - 1, rung + 1) if 0 <= other < len(ladder)]
    return [other for other in found if other.name != DILOCO or other.delay < other.period // 2]


def descend(peer, cost):
    """Ends at settings that no neighbour beats."""
    while (best := min([peer, *neighbours(peer)], key=cost)) != peer:
        peer = best
    return peer


def tuned_peer(workload, peer):
    """DDP is tuned for its quality at the end, and the others for their time to the target on slow links."""
    records, model = workload.records, workload.model
    if peer.name == DDP:
        rate = best_rate(model, lambda rate: peer_curve(records, model, peer._replace(rate=rate)), peer.rate)
        return peer._replace(rate=rate)

    def cost(other):
        curve = peer_curve(records, model, other)
        samples = samples_to(model, curve, target_of(records, model))
        seconds = samples / workload.speed(other, "slow", 0) if math.isfinite(samples) else samples
        return seconds, -final_quality(model, curve)

    return descend(peer, cost)


def report(workload):
    rows = [[peer.name, peer.settings, tuned_peer(workload, peer).settings] for peer in TUNED[workload.model].values()]
    show(f"{workload.model}: the peers' settings", ["Peer", "In peers/settings.py", "Best found"], rows)
