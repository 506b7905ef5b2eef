"""What a killed or a slow worker costs. Each figure is against the same job when it is left alone."""

import json
import random
import signal
import time
from importlib.util import find_spec
from itertools import pairwise
from statistics import median

from tests.runtime.harness import spec_of
from tests.runtime.supervised import Supervised, planned_on

SLOWDOWN = 10
"""So that eight cards leave the servers and a starting process more than one of two cores."""
WARM_UP_WAVES = 5
WAVES_TO_ADAPT = 20
FAILURE_SECONDS = 60


def gpt_on(workers, out, seed):
    """Workers of one card each, on two nodes."""
    pins, devices = {"workers": workers, "stagesPerWorker": 1}, {"kind": "emulated", "slowdown": SLOWDOWN}
    task = "hetpipe.examples.byte_gpt:task"
    spec = spec_of(task, args={"depth": 2}, batchSize=32, minibatches=10**6, seed=seed, plan=pins, devices=devices)
    return spec, planned_on(spec, [workers // 2] * 2, out)


def rate(waves):
    return (waves[-1][1] - waves[0][1]) / (waves[-1][0] - waves[0][0])


def gaps(waves):
    return [later[0] - earlier[0] for earlier, later in pairwise(waves)]


def killed_worker(out, options):
    spec, planned = gpt_on(4, out, options.seed)
    chance = random.Random(options.seed)
    with Supervised(spec, planned, out) as job:
        job.run_waves(2 * WARM_UP_WAVES)
        usual = median(gaps(job.waves[WARM_UP_WAVES:]))
        print(f"\nKilling each of four workers in turn. A wave takes {usual:.2f} s.")
        for victim in (f"stage-{worker}-0" for worker in range(4)):
            due = time.monotonic() + chance.uniform(0, usual)
            job.run_until(lambda due=due: time.monotonic() >= due)
            before, killed = len(job.waves) - 1, time.monotonic()
            job.signal(victim, signal.SIGKILL)
            job.run_until(lambda victim=victim: job.has_replaced(victim))
            job.run_waves(1)
            whole = time.monotonic() - killed
            job.run_waves(3)
            pause = max(gaps(job.waves[before:])) - usual
            print(f"{victim}: the longest wave took {pause:.2f} s more; four had ended a wave after {whole:.1f} s")


def slow_worker(out, options):
    spec, planned = gpt_on(4, out, options.seed)
    with Supervised(spec, planned, out) as job:
        job.run_waves(WARM_UP_WAVES + 10)
        before, began, sizes = rate(job.waves[WARM_UP_WAVES:]), len(job.waves), job.attempt.membership.batch_sizes
        job.attempt.throttle("stage-3-0", 5)
        job.run_until(lambda: job.attempt.membership.batch_sizes != sizes or len(job.waves) >= began + WAVES_TO_ADAPT)
        noticed = len(job.waves) - began
        job.run_waves(WAVES_TO_ADAPT + 10 - noticed)
        first, later = (rate(job.waves[began + at : began + end]) for at, end in [(0, 2), (WAVES_TO_ADAPT - 1, 30)])
        print(f"\nOne of four workers becomes five times as slow. The speed falls to {first / before:.2f}.")
        print(f"After {noticed} waves the batches change, and they end as {job.attempt.membership.batch_sizes}.")
        print(f"From wave {WAVES_TO_ADAPT} on the speed is {later / before:.2f}; the limit is 0.80.")


def failures_every_minute(out, options):
    spec, planned = gpt_on(8, out, options.seed)
    seconds = options.minutes * FAILURE_SECONDS
    minibatches = round(seconds * planned.plan.samples_per_second / spec.batch_size)
    spec = spec.model_copy(update={"minibatches": minibatches})
    unbroken = _train(spec, planned, out / "unbroken", [])
    times = [FAILURE_SECONDS * (minute + 0.4) for minute in range(4 * options.minutes)]
    broken = _train(spec, planned, out / "broken", times)
    print(f"\nEight workers, {minibatches:,} minibatches:")
    for name, (speed, loss, kills, lasted) in {"unbroken": unbroken, "broken": broken}.items():
        print(f"{name}: {speed:,.0f} samples/s, held-out loss {loss:.4f}, {kills} kills in {lasted:.0f} s")
    print(f"HetPipe keeps {broken[0] / unbroken[0]:.3f} of its speed; the loss is {broken[1] / unbroken[1] - 1:+.2%}.")
    if find_spec("torchft"):
        alone, struck = _torchft(spec, planned, out / "torchft", times, seconds)
        print(f"torchft's DDP keeps {struck / alone:.3f} of its {alone:,.0f} samples/s.")


def _train(spec, planned, out, kill_times):
    """The speed by the wall clock, the loss, the kills and the seconds. Samples that are redone count once."""
    kills = 0
    with Supervised(spec, planned, out) as job:
        job.run_waves(1)
        began = time.monotonic()
        for seconds in kill_times:
            job.run_until(lambda due=began + seconds: time.monotonic() >= due, may_end=True)
            if job.outcome or job.progress.samples >= job.progress.total_samples:
                break
            job.signal(f"stage-{kills}-0", signal.SIGKILL)
            kills += 1
        outcome = job.finish(seconds=3600)
    assert outcome.reason == "Succeeded" and not job.failures, outcome
    loss = json.loads((out / "summary.json").read_text())["evalLoss"]
    return rate(job.waves), loss, kills, job.waves[-1][0] - began


def _torchft(spec, planned, out, kill_times, seconds):
    """Its speed when left alone, and then with the same kills, each answered at once by a new process."""
    from benchmarks.testbed.peers.fault_tolerant import TorchftJob

    slowdowns = [stage.slowdown for stage in planned.plan.stages]
    with TorchftJob(spec, slowdowns, out) as job:

        def speed_over(length, kills):
            began, samples, kills = time.monotonic(), job.samples, list(enumerate(kills))
            while (passed := time.monotonic() - began) < length:
                job.poll(0.02)
                if kills and passed >= kills[0][1]:
                    replica = kills.pop(0)[0] % len(slowdowns)
                    job.kill(replica)
                    job.start(replica)
            return (job.samples - samples) / passed

        deadline = time.monotonic() + 120
        while len(job.training) < len(slowdowns):
            job.poll(0.1)
            assert time.monotonic() < deadline, "torchft's replicas did not all begin to train"
        speed_over(3, [])
        return speed_over(FAILURE_SECONDS / 2, []), speed_over(seconds, kill_times)
