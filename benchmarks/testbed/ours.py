"""HetPipe on the testbed: its own profiler, planner and runtime, with each process on its node."""

import tempfile
from pathlib import Path

import torch

from benchmarks.testbed.bed import Point
from hetpipe.local.child import Child, train
from hetpipe.local.launcher import LocalAttempt, cards_of
from hetpipe.planning.inputs import job_inputs, this_machine
from hetpipe.process.main import Grants
from hetpipe.profiling import measure_profile
from hetpipe_core.attempt import STORE_PORT, process_names
from hetpipe_core.gpus import Gpus, Host, Inventory
from hetpipe_core.planner import make_plan
from hetpipe_core.profile import CPU

WARM_UP_WAVES = 2
FEWEST_WAVES = 4


def profile_of(bed):
    if bed.network is None:
        return job_inputs(bed.spec())[1]
    profile = measure_profile(bed.spec(), torch.device("cpu"), CPU)
    seconds, cards = dict(profile.seconds), dict(profile.cards)
    for device in bed.devices:
        slow = device.slowdown
        seconds[device.node] = {size: [(f * slow, b * slow) for f, b in times] for size, times in seconds[CPU].items()}
        cards[device.node] = cards[CPU].model_copy(update={"optimizer_seconds": cards[CPU].optimizer_seconds * slow})
    return profile.model_copy(update={"seconds": seconds, "cards": cards})


def plan_of(bed, spec, profile):
    if bed.network is None:
        return make_plan(spec, this_machine(spec), profile)
    nodes = {device.node: device for device in bed.devices}
    gpus = [
        Gpus(node=node, product=node, memory_mib=device.memory_mib, resource="gpu", free=bed.devices.count(device))
        for node, device in nodes.items()
    ]
    hosts = [Host(node=node, cpu_millis=32_000, ram_mib=65_536) for node in nodes]
    return make_plan(spec, Inventory(gpus=gpus, hosts=hosts), profile)


class BedAttempt(LocalAttempt):
    def __init__(self, bed, spec, plan, out, **fields):
        super().__init__(spec, plan, out, cards_of(spec, plan), job="benchmark", owner="benchmark", **fields)
        place = {"coordinator_host": bed.address(plan.servers[0].node), "store_port": STORE_PORT}
        self.attempt, self._bed = self.attempt.model_copy(update=place), bed
        self._nodes = dict(zip(process_names(plan), (p.node for p in (*plan.servers, *plan.stages)), strict=True))

    def _start(self, name):
        arguments = (self._bed, self._nodes[name], self.attempt, name, Grants(card=self._cards.get(name, 0)))
        self.children[name] = Child(name, Path(self.attempt.output_dir), _train_on_node, *arguments)


def _train_on_node(send, bed, node, *arguments):
    bed.enter(node)
    train(send, *arguments)


def run_hetpipe(bed, spec, plan, **fields):
    """Times whole waves, as server 0 sees them end."""
    points = []
    with tempfile.TemporaryDirectory() as out, BedAttempt(bed, spec, plan, Path(out), **fields) as attempt:
        while True:
            if outcome := attempt.poll(0.5):
                raise RuntimeError(f"{outcome.process}: {outcome.message}\n{outcome.traceback}")
            point = Point(attempt.progress.samples, attempt.progress.seconds)
            if point.samples >= WARM_UP_WAVES * plan.sync.samples_per_wave and point not in points:
                points.append(point)
                waves = (point.samples - points[0].samples) / plan.sync.samples_per_wave
                if point.seconds - points[0].seconds >= bed.seconds and waves >= FEWEST_WAVES:
                    return points
