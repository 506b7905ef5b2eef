"""Real runs with one slow worker, in which the weights themselves show which updates each minibatch saw."""

import json
from collections import defaultdict

import pytest
import torch

from hetpipe_core.wsp.routes import chunks
from hetpipe_core.wsp.samples import SampleSchedule
from tests.runtime import tasks
from tests.runtime.harness import plan_for, spec_of, train

BATCH_SIZES = [2, 2, 2]
SLOW = 2


class Run:
    """Three workers of 3, 2 and 2 stages. The data does not fill the last wave.

    A larger clock distance gets more waves, so that the fast workers reach it even if they start late.
    """

    def __init__(self, folder, in_flight, wave_length, **sync):
        samples = sum(BATCH_SIZES) * wave_length * (7 + 3 * sync.get("clockDistance", 0)) + 5
        args = {"samples": samples, "folder": str(folder)}
        spec = spec_of(tasks.tallies, args=args, batchSize=2, clipNorm=0, shuffle=False, sync=sync)
        self.plan = plan_for(
            spec,
            [3, [2], [1]],
            in_flight=in_flight,
            wave_length=wave_length,
            slowdowns={(0, 2): 3, (1, 1): 3, (SLOW, 1): 25},
            nodes={(0, 0): "node-1"},
        )
        self.weights = train(spec, self.plan, folder / "out", trace_dir=str(folder / "out")).weights
        self.deal = SampleSchedule.of(spec, self.plan, samples, 0)
        self.last = self.deal.waves * wave_length
        blocks = {(w, p): self.deal.minibatch(w, p) for w in range(3) for p in range(1, self.last + 1)}
        self.first_sample = {key: block.offset for key, block in blocks.items() if block.size}
        owners = {offset: key for key, offset in self.first_sample.items()}
        self.seen = defaultdict(dict)
        """(worker, minibatch) -> layer -> (worker, minibatch) -> how much of that update it saw"""
        for log in folder.glob("*.jsonl"):
            for entry in map(json.loads, log.read_text().splitlines()):
                marks = {key: entry["seen"][offset] for key, offset in self.first_sample.items()}
                self.seen[owners[entry["samples"][0]]][entry["layer"]] = marks
        self.events = {
            path.stem: [json.loads(line) for line in path.read_text().splitlines()]
            for path in (folder / "out").glob("stage-*.jsonl")
        }

    def named(self, stage, name):
        return [event for event in self.events[stage] if event["name"] == name]


CASES = {
    "the paper": (4, 4, {"merge": "sum", "weightVersion": "uniform", "clockDistance": 0}),
    "the paper, D=2": (3, 3, {"merge": "sum", "weightVersion": "uniform", "clockDistance": 2}),
    "the default": (3, 5, {}),
    "newest, D=1": (2, 3, {"weightVersion": "newest", "clockDistance": 1}),
}


@pytest.fixture(scope="module", params=CASES)
def run(request, tmp_path_factory):
    in_flight, wave_length, sync = CASES[request.param]
    return Run(tmp_path_factory.mktemp("run"), in_flight, wave_length, **sync)


def test_every_minibatch_sees_what_the_local_and_global_bounds_promise(run):
    sync = run.plan.sync
    global_staleness = (sync.clock_distance + 2) * sync.wave_length - 2
    assert run.seen.keys() == run.first_sample.keys()
    stalest = 0
    for (worker, p), layers in run.seen.items():
        assert len(layers) == 3
        for marks in layers.values():
            for (other, q), mark in marks.items():
                if q <= p - (global_staleness + 1) or (other == worker and q <= p - run.plan.in_flight):
                    assert mark > 0.3, f"minibatch {p} of worker {worker} lacks update {q} of worker {other}"
                elif mark == 0:
                    stalest = max(stalest, p - q)
                if other == worker and q >= p:
                    assert mark == 0, "a backward pass saw later weights than its forward pass"
    assert stalest > global_staleness - sync.wave_length, "the fast workers never ran ahead"


def test_each_update_is_merged_once(run):
    """Averaged, it gets its worker's share of the samples between two pushes of its chunk."""
    length, dues = run.plan.sync.wave_length, [c.due for c in chunks(run.plan) for _ in range(c.start, c.stop)]
    assert (len(set(dues)) > 1) == (run.plan.sync.merge == "average")
    for layer in range(3):
        marks = run.weights[f"layers.{layer}.marks"][0]
        expected = torch.ones_like(marks)
        for (worker, p), first in run.first_sample.items() if run.plan.sync.merge == "average" else ():
            for sample in range(first, first + run.deal.minibatch(worker, p).size):
                pushed = p + (dues[2 * len(marks) * layer + sample] - p) % length
                between = range(max(pushed - length, 0) + 1, min(pushed, run.last) + 1)
                counts = [sum(run.deal.minibatch(w, q).size for q in between) for w in range(3)]
                expected[sample] = counts[worker] / sum(counts)
        torch.testing.assert_close(marks, expected)


def test_weight_versions(run):
    version = run.plan.sync.weight_version
    differing = predicted = 0
    for (worker, _), layers in run.seen.items():
        own = [{q for (w, q), mark in marks.items() if w == worker and mark > 0.01} for marks in layers.values()]
        differing += any(updates != own[0] for updates in own)
        predicted += any(mark > 1.01 for marks in layers.values() for mark in marks.values())
    assert bool(differing) == (version != "uniform")
    assert bool(predicted) == (version == "predicted")


def test_one_push_a_wave_and_clocks_at_most_d_plus_one_apart(run):
    length = run.plan.sync.wave_length
    for stage in run.events:
        dues = {chunk.due for chunk in chunks(run.plan) if stage in chunk.pushes_to} | {length}
        pushed = [event["args"]["minibatch"] for event in run.named(stage, "push") if event["args"]]
        assert pushed == [wave * length + due for wave in range(run.deal.waves) for due in sorted(dues)]
    pushes = sorted(
        (event["ts"], stage)
        for stage in run.events
        for event in run.named(stage, "push")
        if event["args"].get("minibatch", 1) % length == 0
    )
    counts, widest = dict.fromkeys(run.events, 0), 0
    for _, stage in pushes:
        counts[stage] += 1
        # A stage without a fragment that is due at the wave's end holds nobody back there.
        begun = [max(count for name, count in counts.items() if name.startswith(f"stage-{w}")) for w in range(3)]
        widest = max(widest, max(counts[f"stage-{w}-0"] for w in range(3)) - min(begun))
    assert widest == run.plan.sync.clock_distance + 1


def test_minibatches_overlap_and_the_pipeline_does_not_drain_between_waves(run):
    stage, length = f"stage-{SLOW}-0", run.plan.sync.wave_length
    started = {event["args"]["minibatch"]: event["ts"] for event in run.named(stage, "forward")}
    ended = {event["args"]["minibatch"]: event["ts"] for event in run.named(stage, "backward")}
    in_flight = [sum(started[q] <= moment < ended[q] for q in started) for moment in started.values()]
    assert max(in_flight) == run.plan.in_flight
    assert any(started[p + 1] < ended[p] for p in range(length, run.last, length))
