"""Kills, freezes and starves real jobs at seeded random moments, and checks that each resumes to the right weights.

python -m benchmarks.faults [--faults 60] [--seed 0]

The full-disk faults need the right to mount a tmpfs.
"""

import argparse
import random
import signal
import tempfile
from collections import Counter
from pathlib import Path

import torch

from hetpipe_core.formats.attempt import process_names
from tests.runtime import tasks
from tests.runtime.faults import MOMENTS, check_blame, fill, small_disk, strike
from tests.runtime.harness import assert_same_weights, attempt_outcome, plan_for, spec_of, train

TIMEOUT_SECONDS = 4
FAULTS_PER_JOB = 10
COMMON = {"checkpoint": {"everySeconds": 1}, "network": {"timeoutSeconds": TIMEOUT_SECONDS}}
LAYOUTS = [[2, 1], [1, 1, 1], [3, 2], [2], [1, [2]]]


class SynchronousJob:
    """Keeps one plan, and must end with the very weights of an unbroken run."""

    def __init__(self, seed):
        args = {"samples": 64, "dropout": 0.2, "batch_norm": True, "double": False}
        self.spec = spec_of(tasks.mlp, args=args, epochs=60, seed=seed, sync={"mode": "synchronous"}, **COMMON)

    def plan(self, _, slowdown):
        return plan_for(self.spec, [2, 1, 1], in_flight=2, slowdowns={(1, 0): slowdown})

    def check(self, weights, scratch):
        assert_same_weights(weights, train(self.spec, self.plan(None, 1), scratch).weights, 0)


class WspJob:
    """Gets a new plan for each attempt. Its weights count how often each sample was used."""

    def __init__(self, seed):
        fields = {"epochs": 20, "seed": seed, "clipNorm": 0, "sync": {"merge": "sum", "clockDistance": seed % 3}}
        self.spec = spec_of(tasks.tallies, args={"samples": 401}, **fields, **COMMON)

    def plan(self, chance, slowdown):
        layout = {"in_flight": chance.randint(1, 3), "wave_length": chance.randint(3, 4)}
        return plan_for(self.spec, chance.choice(LAYOUTS), **layout, slowdowns={(0, 0): slowdown})

    def check(self, weights, _):
        assert all(torch.all(marks[0] == self.spec.epochs) for marks in weights.values())


def inject(job, chance, disk, out):
    """Returns the kind of fault and the seconds until the job had ended and until its other processes had."""
    plan = job.plan(chance, slowdown=60)
    if disk and chance.random() < 0.12:
        ballast = fill(disk, spare_bytes=chance.randrange(0, 12_000))
        outcome = attempt_outcome(job.spec, plan, out)
        ballast.unlink()
        assert outcome.reason == "Storage" and "No space left" in outcome.message, outcome
        return ("full disk", "any"), None, None
    victim, moment = chance.choice(process_names(plan)), chance.choice(MOMENTS)
    number = chance.choice([signal.SIGKILL, signal.SIGSTOP])
    delay = {"start-up": chance.uniform(0, 0.8), "checkpoint": 0}.get(moment, chance.uniform(0, 0.7))
    struck = strike(job.spec, plan, out, victim, number, moment, delay)
    assert struck is not None, "the job ended before the fault"
    check_blame(struck, victim, number)
    return (number.name, moment), struck.seconds, struck.peers_seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance, counts, slowest, slowest_peers = random.Random(options.seed), Counter(), Counter(), Counter()
    for index, first in enumerate(range(0, options.faults, FAULTS_PER_JOB)):
        job = (SynchronousJob, WspJob)[index % 2](index)
        with tempfile.TemporaryDirectory() as scratch, small_disk(Path(scratch, "disk"), 8) as disk:
            out = Path(scratch, "disk", "out")
            for _ in range(min(FAULTS_PER_JOB, options.faults - first)):
                kind, seconds, peers_seconds = inject(job, chance, disk, out)
                counts[kind] += 1
                slowest[kind] = max(slowest[kind], seconds or 0)
                slowest_peers[kind] = max(slowest_peers[kind], peers_seconds or 0)
            job.check(train(job.spec, job.plan(chance, slowdown=1), out).weights, Path(scratch, "unbroken"))
        print(f"job {index} ({job.spec.sync.mode}) finished with the right weights", flush=True)
    print(f"\nWith network.timeoutSeconds {TIMEOUT_SECONDS}:")
    print(f"{'fault':<10}{'during':<20}{'count':>6}{'slowest to notice, s':>22}{'all peers gone, s':>19}")
    for kind in sorted(counts):
        times = [f"{seconds:.1f}" if seconds else "-" for seconds in (slowest[kind], slowest_peers[kind])]
        print(f"{kind[0]:<10}{kind[1]:<20}{counts[kind]:>6}{times[0]:>22}{times[1]:>19}")


if __name__ == "__main__":
    main()
