"""HetPipe on the testbed: its own profiler, planner and runtime, with each process on its node."""

import json
import math
import time
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from benchmarks.testbed.curves import Point
from benchmarks.testbed.timelines import time_shares
from hetpipe.launch.local.child import Child, train
from hetpipe.launch.local.inputs import job_inputs, this_machine
from hetpipe.launch.local.launcher import LocalAttempt, cards_of
from hetpipe.launch.process import Grants
from hetpipe.profiling import measure_profile
from hetpipe_core.formats.attempt import COORDINATOR, STORE_PORT, process_names
from hetpipe_core.formats.profile import CPU
from hetpipe_core.gpus import Gpus, Host, Inventory
from hetpipe_core.planner import make_plan
from hetpipe_core.record import Record

WARM_UP_WAVES = 2
FEWEST_WAVES = 4


def profile_of(bed):
    if not bed.emulated:
        return job_inputs(bed.spec())[1]
    profile = measure_profile(bed.spec(), torch.device("cpu"), CPU)
    seconds, cards = dict(profile.seconds), dict(profile.cards)
    for device in bed.devices:
        slow = device.slowdown
        seconds[device.node] = {size: [(f * slow, b * slow) for f, b in times] for size, times in seconds[CPU].items()}
        cards[device.node] = slowed(cards[CPU], slow)
    return profile.model_copy(update={"seconds": seconds, "cards": cards})


def slowed(record, factor):
    """The part of a profile with each of its times multiplied."""
    times = {name: value * factor for name, value in record if name.endswith("_seconds") and value is not None}
    parts = {name: slowed(value, factor) for name, value in record if isinstance(value, Record)}
    return record.model_copy(update=times | parts)


def plan_of(bed, spec, profile):
    if not bed.emulated:
        return make_plan(spec, this_machine(spec), profile)
    nodes = {device.node: device for device in bed.devices}
    gpus = [
        Gpus(node=node, product=node, memory_mib=device.memory_mib, resource="gpu", free=bed.devices.count(device))
        for node, device in nodes.items()
    ]
    hosts = [Host(node=node, cpu_millis=32_000, ram_mib=65_536) for node in nodes]
    return make_plan(spec, Inventory(gpus=gpus, hosts=hosts), profile)


class BedAttempt(LocalAttempt):
    def __init__(self, bed, spec, plan, out):
        fields = {"job": "benchmark", "owner": "benchmark", "trace_dir": str(out)}
        super().__init__(spec, plan, out, cards_of(spec, plan), **fields)
        if bed.network:
            place = {"coordinator_host": bed.address(plan.servers[0].node), "store_port": STORE_PORT}
            self.attempt = self.attempt.model_copy(update=place)
        self._bed = bed
        self._nodes = dict(zip(process_names(plan), (p.node for p in (*plan.servers, *plan.stages)), strict=True))

    def check(self, timeout):
        """For a job that is timed, and must not end."""
        if outcome := self.poll(timeout):
            raise RuntimeError(f"{outcome.process}: {outcome.message}\n{outcome.traceback}")

    def _start(self, name):
        store = self._store if name == COORDINATOR and not self._bed.network else None
        arguments = (self.attempt, name, Grants(store, card=self._cards.get(name, 0)))
        place = (self._bed, self._nodes[name])
        self.children[name] = Child(name, Path(self.attempt.output_dir), _train_on_node, *place, *arguments)


def _train_on_node(send, bed, node, attempt, name, grants):
    bed.enter(node)
    train(send, attempt, name, grants)


def hetpipe_speed(bed, spec, plan):
    """Times whole waves, as server 0 sees them end. Also says where the stages' time went, and what crossed nodes."""
    marks, per_wave = [], plan.sync.samples_per_wave
    warm = max(WARM_UP_WAVES, 2 * plan.in_flight // plan.sync.wave_length) * per_wave
    with TemporaryDirectory() as out, bed.wired() as bed, BedAttempt(bed, spec, plan, Path(out)) as attempt:
        while True:
            attempt.check(0.5)
            now = attempt.progress
            if now.samples < warm:
                continue
            if not marks:
                marks = [now, time.monotonic(), bed.sent_bytes()]
            samples, seconds = now.samples - marks[0].samples, now.seconds - marks[0].seconds
            if seconds >= bed.seconds and samples >= FEWEST_WAVES * per_wave:
                sent = (bed.sent_bytes() - marks[2]) / samples
                return {
                    "speed": samples / seconds,
                    "bytes": sent * bed.batch_size,
                    "bits": 8 * sent * per_wave / (2 * crossing) if (crossing := weights_crossing(plan)) else None,
                    "shares": time_shares(out, marks[1], time.monotonic()),
                }


def weights_crossing(plan):
    """Over all nodes: the weights that a node trains and another one serves. Each travels once a wave in each
    direction, since the workers of a node share their push and their pull."""
    shards = [(server.node, span) for server in plan.servers for span in server.shard]
    edges = sorted({edge for span in (*(s.span for s in plan.stages), *(span for _, span in shards)) for edge in span})
    crossing = 0
    for start, stop in pairwise(edges):
        trainers = {stage.node for stage in plan.stages if stage.span[0] <= start < stage.span[1]}
        servers = {node for node, span in shards if span[0] <= start < span[1]}
        crossing += (stop - start) * len(trainers - servers) if servers else 0
    return crossing


def hetpipe_lesson(bed, spec, plan):
    """The job's own evaluations, and its training time. It is ended at the last one, and so spared its checkpoint.
    A run that diverges has no curve."""
    with TemporaryDirectory() as out, bed.wired() as bed, BedAttempt(bed, spec, plan, Path(out)) as attempt:
        outcome, rows = None, []
        while not (rows and rows[-1]["samples"] == bed.lesson.samples):
            if outcome and outcome.reason == "NotFinite":
                return {"curve": [], "seconds": math.inf, "waiting": math.inf}
            if outcome:
                raise RuntimeError(f"{outcome.process}: {outcome.message}\n{outcome.traceback}")
            outcome = attempt.poll(0.5)
            if outcome or attempt.progress.samples == bed.lesson.samples:
                rows = [row for row in _history(out) if "evalLoss" in row and row["samples"]]
        times = [row["time"] for row in _history(out) if "time" in row]
    return {
        "curve": [Point(row["samples"], row["evalLoss"], row["metrics"].get("accuracy", math.nan)) for row in rows],
        "seconds": rows[-1]["seconds"],
        "waiting": sum(each.get("clock", 0) for each in times) / sum(_unpaused(each) for each in times),
    }


def _unpaused(seconds):
    return sum(seconds.values()) - seconds.get("paused", 0)


def _history(out):
    path = Path(out, "history.jsonl")
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def describe(plan):
    """Each worker as its stages' nodes and its batch size."""
    workers = " ".join(f"{''.join(s.node[0] for s in w.stages)}:{w.batch_size}" for w in plan.workers)
    return f"{workers}; Nm {plan.in_flight}, L {plan.sync.wave_length}, {plan.sync.merge}, {plan.sync.compression}"
