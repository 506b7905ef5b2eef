"""Seeded faults, one upon another. The job must never hang, must leak nothing, and must leave no sample out.

Most faults spare server 0 and worker 0, so that a leak in them would show. The last fifth spare nothing.
"""

import contextlib
import random
import signal
import time
from collections import Counter, defaultdict
from statistics import median

import psutil

from hetpipe_core.elastic import PolicyTimes
from hetpipe_core.formats.attempt import COORDINATOR, StageId, process_names
from tests.runtime.supervised import Supervised, counting_spec, miscounts, planned_on, train_to_an_end

TIMES = PolicyTimes(settle=0.1, slow=1e9, back_off=0.5, slow_back_off=0.5, longest_back_off=1, probation=2)
HANG_SECONDS = 90
SPARED = (COORDINATOR, "stage-0-0", "stage-0-1")
ALLOWED_GROWTH = {"MiB": 8, "threads": 3, "sockets": 4, "files": 4}
SIGNALS = {signal.SIGKILL: 5, signal.SIGTERM: 3, signal.SIGSTOP: 1.5}
"""With their weights. Each SIGSTOP takes a timeout."""


class Soak:
    def __init__(self, out, options):
        settings = {"checkpoint": {"everySeconds": 2}, "network": {"timeoutSeconds": options.timeout}}
        self.spec, self.out = counting_spec(3, 2, backoffLimit=1000, **settings), out
        self.planned = planned_on(self.spec, [2, 2, 2], out)
        self.chance, self.counts = random.Random(options.seed), Counter()
        self.usage = defaultdict(list)
        """By process, its id and measure: a value for each time that the job was whole."""
        self.slowest, self.restarts = 0.0, 0

    def run(self, faults):
        """Returns the samples that the job has trained on."""
        while True:
            with Supervised(self.spec, self.planned, self.out, TIMES, join_seconds=HANG_SECONDS // 2) as job:
                job.run_waves(1, seconds=HANG_SECONDS)
                while not job.outcome and self.counts.total() < faults:
                    self._strike(job, spares=self.counts.total() < 0.8 * faults)
                if not job.outcome:
                    job.stop()
                outcome = job.finish(HANG_SECONDS)
            assert outcome.reason == "Stopped", outcome
            self.restarts += job.failures
            if self.counts.total() >= faults:
                return job.progress.samples

    def _strike(self, job, spares):
        attempt, began = job.attempt, time.monotonic()
        victim, number = self._choose(job, spares)
        if victim is None:
            self.counts["the whole job", "stop"] += 1
            job.stop()
            job.finish(HANG_SECONDS)
            return
        self.counts[_role(job, victim), number.name] += 1
        with contextlib.suppress(ProcessLookupError):
            job.signal(victim, number)
        waiting = {"seconds": HANG_SECONDS, "may_end": True}
        job.run_until(lambda: job.attempt is not attempt or victim not in process_names(attempt.plan), **waiting)
        job.run_until(lambda: job.attempt.progress.training, **waiting)
        if self.chance.random() < 0.7:  # or the next fault falls into this one's repair
            job.run_waves(1, **waiting)
            self.slowest = max(self.slowest, time.monotonic() - began)
        if self.chance.random() < 0.5:
            job.run_until(job.is_whole, **waiting)
            job.run_waves(1, **waiting)
            if spares and not job.outcome:
                self._measure(job)
        if self.counts.total() % 25 == 0:
            print(f"{self.counts.total()} faults, {job.progress.samples:,} samples", flush=True)

    def _choose(self, job, spares):
        """A process and a signal. None stands for stopping the job and running it again."""
        number = self.chance.choices(list(SIGNALS), list(SIGNALS.values()))[0]
        if not spares and self.chance.random() < 0.4:
            return self.chance.choice([None, COORDINATOR, COORDINATOR]), number

        def victims():
            attempt = job.attempt
            running = attempt.children.keys() - attempt.outcomes.keys() - {COORDINATOR, *(SPARED * spares)}
            running &= set(process_names(attempt.plan))
            return sorted(name for name in running if number != signal.SIGSTOP or _role(job, name) != "a joiner")

        job.run_until(victims, HANG_SECONDS)
        return self.chance.choice(victims()), number

    def _measure(self, job):
        children = job.attempt.children
        processes = {name: psutil.Process(children[name].process.pid) for name in SPARED if name in children}
        for name, process in {"the supervisor": psutil.Process(), **processes}.items():
            sockets = len(process.net_connections("all"))
            values = process.memory_info().rss / 2**20, process.num_threads(), sockets, process.num_fds() - sockets
            for measure, value in zip(ALLOWED_GROWTH, values, strict=True):
                self.usage[name, process.pid, measure].append(value)


def _role(job, name):
    membership, stage = job.attempt.membership, StageId.parse(name)
    if stage is not None:
        return "a stage" if stage.worker in membership.batch_sizes else "a joiner"
    if name == COORDINATOR:
        return "server 0"
    return "a server" if int(name.removeprefix("server-")) in membership.servers else "a joiner"


def soak(out, options):
    began, run = time.monotonic(), Soak(out, options)
    samples = run.run(options.faults)
    train_to_an_end(run.spec, run.planned, out, samples, join_seconds=HANG_SECONDS)
    print(f"\n{options.faults} faults in {time.monotonic() - began:.0f} s, with {run.restarts} restarts and no hang:")
    for (role, fault), count in sorted(run.counts.items()):
        print(f"{count:>5} {fault} of {role}")
    print(f"The longest time from a fault to the end of a wave was {run.slowest:.1f} s.")
    leaks = []
    for (name, _, measure), values in run.usage.items():
        if quarter := len(values) // 4:
            early, late = median(values[quarter : 2 * quarter]), median(values[-quarter:])
            print(f"{name}: {early:.0f} {measure} in the second quarter of {len(values)} looks, {late:.0f} in the last")
            leaks += [f"{measure} of {name}"] * (late - early > ALLOWED_GROWTH[measure])
    left_out, repeated = miscounts(out)
    print(f"Of {samples:,} samples, {left_out} were left out, and {repeated} were trained on again.")
    assert not left_out and not leaks, leaks
