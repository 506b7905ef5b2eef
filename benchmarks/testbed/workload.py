"""One model on the testbed: what is measured before any contender starts, and how each peer is set up."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import permutations
from statistics import median

from benchmarks.testbed import data_parallel, pipelining
from benchmarks.testbed.models import MODELS
from benchmarks.testbed.ours import plan_of, profile_of
from benchmarks.testbed.ranks import run_ranks
from hetpipe_core.formats.profile import Profile

HETPIPE = "HetPipe"
DDP, BY_SPEED, ACCUMULATING, LOCAL_SGD = "DDP", "DDP, batches by speed", "DDP, accumulating", "local SGD"
EQUAL_CUTS, CUTS_BY_SPEED = "1F1B, equal cuts", "1F1B, cuts by speed"
DATA_PARALLEL, PIPELINES = (DDP, BY_SPEED, ACCUMULATING, LOCAL_SGD), (EQUAL_CUTS, CUTS_BY_SPEED)

FAST_OVER_SLOW = 20
SMALL_CARD_SHARE = 0.8
"""Of what the whole model needs, in the setting where it fits only two devices."""
TRIAL_SECONDS = 1


def side_by_side(measure, cases, lanes):
    """Each run has a network of its own."""
    with ThreadPoolExecutor(lanes) as pool:
        return list(pool.map(measure, cases))


class Workload:
    def __init__(self, bed, records):
        self.bed, self.model, self._records = bed, bed.model, records

    def recorded(self, key, measure):
        return self._records.get([self.model, self.bed.batch_size, *key], measure)

    @cached_property
    def profile(self):
        return Profile.model_validate(self.recorded(["profile"], lambda: profile_of(self.bed).to_json()))

    @cached_property
    def speeds(self):
        runs = self.recorded(["alone"], lambda: [run_ranks(self.bed, data_parallel.alone) for _ in range(3)])
        return [median(speeds) for speeds in zip(*runs, strict=True)]

    @cached_property
    def slow(self):
        """DDP's all-reduce takes twice as long as its slowest device computes. Real GPUs keep the links they have."""
        return self.bed.but(
            bits_per_second=self.recorded(["slow rate"], self._slow_rate) if self.bed.emulated else None
        )

    @cached_property
    def fast(self):
        return self.slow.but(bits_per_second=self.slow.bits_per_second and self.slow.bits_per_second * FAST_OVER_SLOW)

    @cached_property
    def large(self):
        """Only the two devices of one node hold the whole model."""
        one = self.fast.spec(devices={"kind": "emulated", "max": 1})
        small = int(plan_of(self.fast, one, self.profile).stages[0].memory_mib * SMALL_CARD_SHARE)
        return self.fast.but(
            devices=tuple(d if d.node == "r" else d._replace(memory_mib=small) for d in self.bed.devices)
        )

    def run_peer(self, name, bed, period):
        """Samples a second or, with a lesson, the curve. Each device gets `period` minibatches between exchanges."""
        if name in PIPELINES:
            order, cuts = self._cuts_by_speed(bed) if name == CUTS_BY_SPEED else self._equal_cuts(bed)
            found = run_ranks(bed.but(devices=order), pipelining.one_f_one_b, cuts, period * len(bed.devices))
        else:
            program = data_parallel.local_sgd if name == LOCAL_SGD else data_parallel.ddp
            found = run_ranks(bed, program, self.sizes(name, bed), period)
        return found if bed.lesson else found[0]

    def peer_speed(self, name, setting, period, turn):
        """The data-parallel peers get the devices that hold the whole model."""
        bed = getattr(self, setting)
        if name in DATA_PARALLEL:
            roomiest = max(device.memory_mib for device in bed.devices)
            bed = bed.but(devices=tuple(device for device in bed.devices if device.memory_mib == roomiest))
        return self.recorded(["speed", setting, name, period, turn], lambda: self.run_peer(name, bed, period))

    def sizes(self, name, bed):
        if name == DDP or len(bed.devices) < len(self.bed.devices):
            return [bed.batch_size] * len(bed.devices)
        updating, trial = name != ACCUMULATING, self.bed.but(seconds=TRIAL_SECONDS)
        return self.recorded(["sizes", updating], lambda: run_ranks(trial, data_parallel.sizes_by_speed, updating)[0])

    def _slow_rate(self):
        wanted = 2 * self.bed.batch_size / min(self.speeds)
        guess = 1.75 * 8 * sum(p.nbytes for p in MODELS[self.model]().parameters()) / wanted
        return guess * run_ranks(self.bed.but(bits_per_second=guess), data_parallel.exchange_seconds)[0] / wanted

    @cached_property
    def _module_seconds(self):
        one = self.bed.but(devices=self.bed.devices[:1])
        return self.recorded(["modules"], lambda: run_ranks(one, pipelining.module_seconds)[0])

    def _equal_cuts(self, bed):
        return bed.devices, pipelining.best_cuts(self._module_seconds, [1] * len(bed.devices))[1]

    def _cuts_by_speed(self, bed):
        """The order of the nodes is tuned too."""
        speeds = dict(zip(bed.devices, self.speeds, strict=True))
        nodes = permutations(dict.fromkeys(device.node for device in bed.devices))
        orders = [tuple(sorted(bed.devices, key=lambda device: order.index(device.node))) for order in nodes]
        cuts = {order: pipelining.best_cuts(self._module_seconds, [speeds[d] for d in order]) for order in orders}
        order = min(orders, key=cuts.get)
        return order, cuts[order][1]
