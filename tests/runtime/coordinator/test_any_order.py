"""The real coordinator, through random joins, losses, stops and slow-downs of simulated members.

The members themselves assert that no minibatch is too stale, that workers at rest agree, and that nothing deadlocks.
"""

import os
import random
from collections import Counter
from types import SimpleNamespace

import pytest
import torch

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.reader import list_checkpoints, open_whole
from hetpipe.coordinator import members, progress
from hetpipe.coordinator.coordinator import Coordinator
from hetpipe.failures import Failure
from hetpipe.metrics import ProcessMetrics
from hetpipe_core.formats.attempt import COORDINATOR, Attempt
from tests.runtime.coordinator.world import SAMPLES, Ended, World, plan_of, worker_plan
from tests.runtime.harness import history_of, spec_of

WORDS = ("dealt again", "was lost", "told to stop", "gave its place back", "times slower", "holds up", "the job waits")


def play(seed, out, monkeypatch):
    """Attempt after attempt, until the job has succeeded. Returns what happened on the way."""
    chance, seen = random.Random(seed), Counter()
    sync = chance.choice([{"mode": "synchronous"}, {}, {"clockDistance": chance.randint(0, 2)}])
    spec = spec_of(
        "a:b",
        batchSize=8,
        shuffle=False,
        sync=sync,
        devices={"kind": "cpu", "min": chance.choice([1, 1, 3])},
        checkpoint={"everyMinibatches": chance.choice([20, 80]), "keep": 1000},
        evaluation={"everyMinibatches": chance.choice([10, 40])},
    )
    workers = [worker_plan(number, chance.choice([1, 2])) for number in range(chance.randint(2, 4))]
    plan = plan_of(spec, workers, [0, 1], chance.randint(1, 3))
    fields = {
        "job": "j",
        "owner": "j",
        "coordinator_host": "",
        "join_seconds": 1,
        "output_dir": str(out),
        "elastic": True,
    }
    while not seen["Succeeded"]:
        attempt = Attempt(spec=spec, plan=plan, number=seen["attempts"], token=str(seen["attempts"]), **fields)
        world = World(attempt, chance, faults=12 if seen["attempts"] < 2 else 0)
        monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda world=world: world.now))
        world.attach(links := members.Members(attempt, world, world, print))
        try:
            Coordinator(OutputFolder(attempt), world, links, ProcessMetrics(attempt, COORDINATOR)).run()
        except Ended as end:
            seen[end.args[0]] += 1
        except Failure as failure:
            assert failure.reason == "PeerLost"
        seen.update(["attempts", *world.struck])
    return spec, seen


def check(spec, out):
    counts_at = {}
    for path in list_checkpoints(out):
        saved = open_whole(path)
        counts = torch.stack([tensor for _, tensor in saved.tensors(lambda key: True)])
        samples = saved.state.history.samples
        counts_at[samples] = counts
        assert len(counts) == 2 and counts[:, :samples].all(), "a sample was left out"
        if spec.sync.mode == "synchronous":
            assert counts[:, :samples].max() == 1 and not counts[:, samples:].any()
    assert max(counts_at) == SAMPLES
    rows = history_of(out)
    waves = [row["samples"] for row in rows if "minibatches" in row]
    assert waves == sorted(set(waves)) and waves[-1] == SAMPLES
    if spec.sync.mode == "synchronous":
        assert {samples % waves[0] for samples in waves[:-1]} == {0}, "a step changed its size"
    assert [row["samples"] for row in rows if "evalLoss" in row][-1] == SAMPLES
    return rows


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 400), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_no_order_of_events_deadlocks_breaks_a_bound_or_leaves_a_sample_out(seeds, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(members, "PARTING_SECONDS", 0)
    met = Counter()
    for seed in seeds:
        print("seed", seed)
        spec, seen = play(seed, tmp_path / str(seed), monkeypatch)
        messages = " ".join(row.get("message", "") for row in check(spec, tmp_path / str(seed)))
        met += seen
        met.update(words for words in WORDS if words in messages)
    assert all(met[kind] for kind in (*WORDS, "evaluate", "save", "change", "training")), met
