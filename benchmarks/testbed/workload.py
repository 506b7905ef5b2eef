"""One model on the testbed: what is measured before any contender starts, and each contender's recorded speed."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from importlib.metadata import version
from itertools import permutations

import torch

from benchmarks.testbed.models import FINE_TUNED, MODELS
from benchmarks.testbed.ours import describe, hetpipe_speed, plan_of, profile_of
from benchmarks.testbed.peers import data_parallel, diloco, pipelining
from benchmarks.testbed.peers.lessons import base_file
from benchmarks.testbed.peers.ranks import run_ranks
from benchmarks.testbed.peers.settings import ACCUMULATING, CUTS_BY_SPEED, DDP, DILOCO, LOCAL_SGD, PIPELINES, POWER_SGD
from benchmarks.testbed.records import code_version
from hetpipe_core.formats.profile import Profile

HETPIPE, LIMIT = "HetPipe", "the limit"
FAST_OVER_SLOW, SLOW_OVER_SLOWER = 20, 4
SMALL_CARD_SHARE = 0.8
"""Of what the whole model needs, in the setting where it fits only two devices."""
TRIAL_SECONDS = 0.6
POWER_SGD_BUCKETS = (1, 2, 4)
"""The fastest counts. More of them overlap more, but each costs three all-reduces."""

_BED = (
    *(f"benchmarks/testbed/{name}.py" for name in ("bed", "models", "network")),
    "runtime/hetpipe/emulation/pace.py",
)
_PROGRAMS = ("algorithms", "data_parallel", "diloco", "hooks", "lockstep", "pipelining", "ranks")
PEERS_CODE = (*_BED, *(f"benchmarks/testbed/peers/{name}.py" for name in _PROGRAMS))
HETPIPES_CODE = (*_BED, "benchmarks/testbed/ours.py", "core/hetpipe_core/**/*.py", "runtime/hetpipe/**/*.py")


def side_by_side(runs, lanes):
    """Each run has a network of its own. After an error or a signal, no further one begins."""
    with ThreadPoolExecutor(lanes) as pool:
        list(pool.map(lambda run: run(), runs))


class Workload:
    def __init__(self, bed, records):
        self._bed, self.model, self.emulated, self.records = bed, bed.model, bed.emulated, records

    @cached_property
    def bed(self):
        return self._bed.but(base=base_file(self.records, self.model))

    def of_peers(self, key, measure):
        """A record that no change to HetPipe can move."""
        return self._recorded(PEERS_CODE, key, measure)

    def of_hetpipe(self, key, measure):
        """The peers' code counts too, since it sets the links' rate."""
        return self._recorded(PEERS_CODE + HETPIPES_CODE, key, measure)

    def _recorded(self, code, key, measure):
        bed = self._bed
        devices = [(device.card, round(device.slowdown, 2)) for device in bed.devices]
        setting = [code_version(*code), torch.__version__, devices, bed.seconds, self.model, bed.batch_size]
        return self.records.get([*setting, *key], measure)

    @cached_property
    def profile(self):
        return Profile.model_validate(self.of_hetpipe(["profile"], lambda: profile_of(self.bed).to_json()))

    def speeds_alone(self, turn="calibration"):
        return self.of_peers(["alone", turn], lambda: run_ranks(self.bed, data_parallel.alone))

    @cached_property
    def slow(self):
        """DDP's all-reduce takes twice as long as its slowest device computes. Real GPUs keep the links they have, and
        fine-tuning gets the GPT's."""
        if self.model in FINE_TUNED:
            gpt = Workload(self._bed.but(model="gpt"), self.records)
            return self.bed.but(bits_per_second=gpt.slow.bits_per_second)
        rate = self.of_peers(["slow rate"], self._slow_rate) if self.emulated else None
        return self.bed.but(bits_per_second=rate)

    @property
    def fast(self):
        return self._links_times(FAST_OVER_SLOW)

    @property
    def slower(self):
        return self._links_times(1 / SLOW_OVER_SLOWER)

    @cached_property
    def large(self):
        """Only the two devices of one node hold the whole model."""
        one = self.fast.spec(devices={"kind": "emulated", "max": 1})
        small = int(plan_of(self.fast, one, self.profile).stages[0].memory_mib * SMALL_CARD_SHARE)
        return self.fast.but(
            devices=tuple(d if d.node == "r" else d._replace(memory_mib=small) for d in self.bed.devices)
        )

    def hetpipe_run(self, setting, turn):
        """What `hetpipe_speed` finds under the default manifest, and the plan."""

        def measure():
            bed = getattr(self, setting)
            plan = plan_of(bed, bed.spec(), self.profile)
            return hetpipe_speed(bed, bed.spec(), plan) | {"plan": describe(plan), "predicted": plan.samples_per_second}

        return self.of_hetpipe(["speed", setting, turn], measure)

    def speed(self, contender, setting, turn):
        """Samples a second of HETPIPE, LIMIT or a Peer. Data parallelism gets the devices that hold the model."""
        if contender == HETPIPE:
            return self.hetpipe_run(setting, turn)["speed"]
        if contender == LIMIT:
            return sum(self.speeds_alone(turn))
        if contender.name == POWER_SGD:
            forms = [contender._replace(buckets=buckets) for buckets in POWER_SGD_BUCKETS]
            contender = max(forms, key=lambda form: self._peer_speed(form, setting, 0))
        return self._peer_speed(contender, setting, turn)

    def _peer_speed(self, peer, setting, turn):
        def measure():
            bed = getattr(self, setting)
            if peer.name not in PIPELINES:
                roomiest = max(device.memory_mib for device in bed.devices)
                bed = bed.but(devices=tuple(device for device in bed.devices if device.memory_mib == roomiest))
            return self.run_peer(peer, bed)

        timing = peer.name, peer.period, peer.rank, peer.delay, peer.buckets
        library = version("torchft") if peer.name == DILOCO else None
        return self.of_peers(["speed", setting, *timing, library, turn], measure)

    def run_peer(self, peer, bed):
        if peer.name in PIPELINES:
            order, cuts = self._cuts_by_speed(bed) if peer.name == CUTS_BY_SPEED else self._equal_cuts(bed)
            return run_ranks(bed.but(devices=order), pipelining.one_f_one_b, cuts, peer.period * len(bed.devices))[0]
        program = {LOCAL_SGD: data_parallel.local_sgd, DILOCO: diloco.diloco}.get(peer.name, data_parallel.ddp)
        return run_ranks(bed, program, self.sizes(peer.name, bed), peer)[0]

    def sizes(self, name, bed):
        if name == DDP or len(bed.devices) < len(self.bed.devices):
            return [bed.batch_size] * len(bed.devices)
        updating, trial = name != ACCUMULATING, self.bed.but(seconds=TRIAL_SECONDS)
        return self.of_peers(["sizes", updating], lambda: run_ranks(trial, data_parallel.sizes_by_speed, updating)[0])

    def _links_times(self, factor):
        return self.slow.but(bits_per_second=self.slow.bits_per_second and self.slow.bits_per_second * factor)

    def _slow_rate(self):
        wanted = 2 * self.bed.batch_size / min(self.speeds_alone())
        guess = 1.75 * 8 * sum(p.nbytes for p in MODELS[self.model]().parameters()) / wanted
        return guess * run_ranks(self.bed.but(bits_per_second=guess), data_parallel.exchange_seconds)[0] / wanted

    @cached_property
    def _module_seconds(self):
        one = self.bed.but(devices=self.bed.devices[:1])
        return self.of_peers(["modules"], lambda: run_ranks(one, pipelining.module_seconds)[0])

    def _equal_cuts(self, bed):
        return bed.devices, pipelining.best_cuts(self._module_seconds, [1] * len(bed.devices))[1]

    def _cuts_by_speed(self, bed):
        """The order of the nodes is tuned too."""
        speeds = dict(zip(bed.devices, self.speeds_alone(), strict=True))
        nodes = permutations(dict.fromkeys(device.node for device in bed.devices))
        orders = [tuple(sorted(bed.devices, key=lambda device: order.index(device.node))) for order in nodes]
        cuts = {order: pipelining.best_cuts(self._module_seconds, [speeds[d] for d in order]) for order in orders}
        order = min(orders, key=cuts.get)
        return order, cuts[order][1]
