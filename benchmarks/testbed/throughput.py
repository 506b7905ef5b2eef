"""Samples per second of every contender, with fast links, with slow links, and for a model that few devices fit."""

from collections import defaultdict
from functools import partial
from itertools import permutations
from statistics import median

from benchmarks.testbed import data_parallel, pipelining
from benchmarks.testbed.bed import speed
from benchmarks.testbed.ours import plan_of, profile_of, run_hetpipe
from benchmarks.testbed.ranks import run_ranks
from hetpipe_core.profile import CPU

FAST_OVER_SLOW = 20
FEWEST_MICROBATCHES = 64
"""For 1F1B, so that filling and draining eight stages costs it about a tenth."""
SMALL_CARD_SHARE = 0.8
"""Of what the whole model needs, in the setting where it fits only two devices."""


class Workload:
    """One model, and what the peers' expert measures before starting them."""

    def __init__(self, bed):
        self.bed, self.profile = bed, profile_of(bed)
        self.module_seconds = run_ranks(bed.but(devices=bed.devices[:1]), pipelining.module_seconds)[0]
        self.speeds = self.alone(bed.but(seconds=bed.seconds / 3))

    def alone(self, bed):
        return [speed(points) for points in run_ranks(bed, data_parallel.alone, bed.batch_size)]

    def slow_rate(self):
        """The rate at which DDP's all-reduce takes twice as long as its slowest device computes."""
        wanted = 2 * self.bed.batch_size / min(self.speeds)
        ring_bits = 1.75 * 8 * sum(layer.trainable_values * 4 for layer in self.profile.layers)
        self.bed.network.shape(ring_bits / wanted)
        return ring_bits / wanted * run_ranks(self.bed, data_parallel.exchange_seconds)[0] / wanted

    def sizes(self, bed, steps_per_minibatch):
        """Batch sizes by speed, counting the part of a minibatch's time that does not shrink with it."""
        name = CPU if CPU in self.profile.seconds else next(iter(self.profile.seconds))
        totals = {size: sum(map(sum, times)) for size, times in self.profile.seconds[name].items()}
        each = (totals[max(totals)] - totals[min(totals)]) / (max(totals) - min(totals))
        fixed = (
            totals[max(totals)] - each * max(totals) + self.profile.cards[name].optimizer_seconds * steps_per_minibatch
        )
        lines = [(fixed * slowness, each * slowness) for slowness in self.slowness(bed)]
        return data_parallel.sizes_by_speed(lines, bed.batch_size * len(bed.devices))

    def slowness(self, bed):
        return [device.slowdown for device in bed.devices] if bed.network else [1 / speed for speed in self.speeds]

    def data_parallel_peers(self, bed, samples_per_exchange):
        period = max(1, round(samples_per_exchange / bed.batch_size / len(bed.devices)))
        peers = {
            "DDP": (data_parallel.ddp, [bed.batch_size] * len(bed.devices), 1),
            "DDP, batches by speed": (data_parallel.ddp, self.sizes(bed, 1), 1),
            "the same, accumulating": (data_parallel.ddp, self.sizes(bed, 1 / period), period),
            "local SGD": (data_parallel.local_sgd, self.sizes(bed, 1), period),
        }
        return {name: partial(_time, bed, *peer) for name, peer in peers.items()}

    def pipeline_peers(self, bed, samples_per_exchange):
        """With cuts by speed, the order of the nodes is tuned too."""
        microbatches = max(FEWEST_MICROBATCHES, samples_per_exchange // bed.batch_size)
        slowness = dict(zip(bed.devices, self.slowness(bed), strict=True))
        orders = {tuple(sorted(bed.devices, key=lambda d: nodes.index(d.node))) for nodes in _node_orders(bed)}
        cuts = {order: pipelining.best_cuts(self.module_seconds, [1 / slowness[d] for d in order]) for order in orders}
        order = min(sorted(orders), key=cuts.get)
        equal = pipelining.best_cuts(self.module_seconds, [1] * len(bed.devices))[1]
        run = pipelining.one_f_one_b
        return {
            "1F1B, equal cuts": partial(_time, bed, run, equal, microbatches),
            "1F1B, cuts by speed": partial(_time, bed.but(devices=order), run, cuts[order][1], microbatches),
        }

    def compare(self, bed, repeats, only=None, fitting=None):
        """Contenders take turns, so a slow spell of the machine hits them alike. `fitting` are the devices that the
        data-parallel peers can use."""
        if bed.network:
            bed.network.shape(bed.bits_per_second)
        plan = plan_of(bed, bed.spec(), self.profile)
        contenders = {
            "the limit": lambda: sum(self.alone(bed)),
            "HetPipe": lambda: speed(run_hetpipe(bed, bed.spec(), plan)),
            **self.data_parallel_peers(bed.but(devices=fitting or bed.devices), plan.sync.samples_per_wave),
            **self.pipeline_peers(bed, plan.sync.samples_per_wave),
        }
        speeds = defaultdict(list)
        for _ in range(repeats):
            for name, run in contenders.items():
                if not only or any(word in name for word in only):
                    speeds[name].append(run())
        return plan, speeds

    def settings(self, names):
        """Each is a name, a bed and the devices that hold the whole model."""
        if self.bed.network is None:
            yield "these GPUs", self.bed, None
            return
        slow = self.slow_rate()
        fast = self.bed.but(bits_per_second=slow * FAST_OVER_SLOW)
        if "fast" in names:
            yield "fast links", fast, None
        if "slow" in names:
            yield "slow links", self.bed.but(bits_per_second=slow), None
        if "large" in names:
            whole = plan_of(fast, fast.spec(devices={"kind": "emulated", "max": 1}), self.profile).stages[0].memory_mib
            small = int(whole * SMALL_CARD_SHARE)
            devices = tuple(d if d.node == "r" else d._replace(memory_mib=small) for d in fast.devices)
            yield "fits two devices", fast.but(devices=devices), tuple(d for d in devices if d.node == "r")


def _node_orders(bed):
    return permutations(dict.fromkeys(device.node for device in bed.devices))


def _time(bed, program, *arguments):
    return speed(run_ranks(bed, program, *arguments)[0])


def report(model, setting, bed, plan, speeds):
    link = f", {bed.bits_per_second / 1e6:,.0f} Mbit/s" if bed.bits_per_second else ""
    workers = " ".join(f"{''.join(s.node[0] for s in w.stages)}:{w.batch_size}" for w in plan.workers)
    print(f"\n{model}, {setting}{link}: workers {workers}; Nm {plan.in_flight}, L {plan.sync.wave_length}")
    print(f"  {'predicted':<26}{plan.samples_per_second:>8.0f}")
    ours = median(speeds.get("HetPipe") or [float("nan")])
    for name, values in speeds.items():
        spread = f"({min(values):.0f} to {max(values):.0f})"
        print(f"  {name:<26}{median(values):>8.0f} {spread:<16} HetPipe is {ours / median(values):.2f}x", flush=True)
