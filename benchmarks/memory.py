"""The memory of real processes on CPU devices.

python -m benchmarks.memory plan [--cases NAME ...]   each stage's peak private memory, against its plan
python -m benchmarks.memory [--minibatches 10000]     resident memory over a long job with checkpoints and evaluations
"""

import argparse
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
import torch
from torch import nn
from torch.nn import functional as F

import hetpipe
from hetpipe.gpu_check.tasks import ResidualUnit
from hetpipe.launch.local.fork_server import fork_context
from hetpipe.launch.local.inputs import measure_here, this_machine
from hetpipe_core.formats.attempt import stage_ids
from hetpipe_core.planner import make_plan
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.ram import RAM_MARGIN
from tests.runtime import tasks
from tests.runtime.harness import launch, plan_for, run_until, spec_of

MARKS = (0.1, 0.25, 0.5, 0.75, 1.0)
MIB = 2**20
TASK = "benchmarks.memory:transformer"
LARGE = {"width": 1024, "vocabulary": 1024, "length": 16}
TINY = {"width": 16, "vocabulary": 16, "length": 4}
WAVES = 3
SYNCHRONOUS = {"mode": "synchronous", "waveLength": 1}
CASES = {
    "synchronous": {"sync": SYNCHRONOUS, "plan": {"microbatches": 1, "inFlight": 1}},
    "microbatches": {"sync": SYNCHRONOUS, "plan": {"microbatches": 4}},
    "stashing": {"sync": {"waveLength": 2}, "plan": {"microbatches": 1, "inFlight": 2}},
    "wsp-microbatches": {"sync": {"waveLength": 1}, "plan": {"microbatches": 4, "workers": 2}},
    "long": {"sync": SYNCHRONOUS, "plan": {"microbatches": 1, "inFlight": 1}, "args": LARGE | {"length": 256}},
    "long-microbatches": {"sync": SYNCHRONOUS, "plan": {"microbatches": 4}, "args": LARGE | {"length": 256}},
}


def transformer(width, vocabulary, length):
    """Eight blocks of 7 x width x width parameters, under AdamW."""
    with torch.device("meta"):
        blocks = nn.Sequential(*(ResidualUnit(width, 0.0) for _ in range(8)))
        model = nn.Sequential(nn.Embedding(vocabulary, width), blocks, nn.Linear(width, vocabulary))
    return hetpipe.Task(
        model=model,
        data=torch.randint(vocabulary, (1024, length)),
        loss=lambda model, tokens: F.cross_entropy(model(tokens).flatten(0, 1), tokens.flatten()),
        optimizer=lambda named: torch.optim.AdamW(named, 1e-4),
    )


def private_mib(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(("RssAnon:", "RssShmem:"))) / 1024


def peaks_until(attempt, done):
    """Each process's highest private memory, polled every 2 ms."""
    peaks = dict.fromkeys(attempt.children, 0.0)
    while (outcome := attempt.poll(0)) is None and not done():
        for name, child in attempt.children.items():
            with suppress(OSError):
                peaks[name] = max(peaks[name], private_mib(child.process.pid))
        time.sleep(0.002)
    assert outcome is None or outcome.reason == "Stopped", outcome
    return peaks


def run(fields, profiles):
    """Returns the plan, its model of RAM, and the peaks in training and while the job writes a checkpoint."""
    pins = {"workers": 1, "stagesPerWorker": 2, "recompute": False, **fields["plan"]}
    spec = spec_of(TASK, **{"args": LARGE, "batchSize": 8, **fields, "plan": pins})
    if (key := str(spec.args)) not in profiles:
        with ProcessPoolExecutor(1, fork_context()) as pool:  # a fresh process, for a true `startup_mib`
            profiles[key] = pool.submit(measure_here, spec).result()
    inputs = spec, this_machine(spec), profiles[key]
    plan = make_plan(*inputs)
    with tempfile.TemporaryDirectory() as out, launch(spec, plan, out) as attempt:
        training = peaks_until(attempt, lambda: attempt.progress.samples >= WAVES * plan.sync.samples_per_wave)
        attempt.stop()
        return plan, Problem(*inputs).ram, training, peaks_until(attempt, lambda: False)


def against_the_plan(cases):
    """A stage's tensors are its peak less that of a stage of the same job with a tiny model."""
    profiles = {}
    idle = run(CASES["microbatches"] | {"args": TINY}, profiles)[2]["stage-0-0"]
    print(f"A stage of a tiny model has {idle:.0f} MiB. Pairs are planned/measured MiB, and the error is the plan's.")
    columns = ("parameters", "tensors", "error", "process", "error", "checkpointing", "bytes each")
    print(f"{'case':<19}{'stage':<10}" + "".join(f"{column:>14}" for column in columns))
    for case in cases:
        plan, ram, training, saving = run(CASES[case], profiles)
        for name, stage in zip(map(str, stage_ids(plan)), plan.stages, strict=True):
            values, tensors = stage.span[1] - stage.span[0], training[name] - idle
            place = stage.first_layer, stage.last_layer + 1, len(plan.workers) > 1
            process = ram.of_stage(*place, stage.memory_mib * MIB, saves=False) / RAM_MARGIN / MIB
            cells = [
                f"{values / 1e6:.1f}M",
                f"{stage.memory_mib}/{tensors:.0f}",
                f"{stage.memory_mib / tensors - 1:+.1%}",
                f"{process:.0f}/{training[name]:.0f}",
                f"{process / training[name] - 1:+.1%}",
                f"{stage.ram_mib}/{max(training[name], saving[name]):.0f}",
                f"{tensors * MIB / values:.1f}",
            ]
            print(f"{case:<19}{name:<10}" + "".join(f"{cell:>14}" for cell in cells), flush=True)
        server = f"{plan.servers[0].ram_mib}/{max(training['server-0'], saving['server-0']):.0f}"
        print(f"{case:<19}{'server-0':<10}{server:>84}")


def over_a_long_job(minibatches):
    args = {"samples": 4000, "width": 256, "double": False, "dropout": 0.1, "batch_norm": True, "lr": 1e-3}
    pauses = {"checkpoint": {"everySeconds": 3}, "evaluation": {"everyMinibatches": 500}}
    spec = spec_of(tasks.mlp, args=args, minibatches=2 * minibatches, batchSize=8, sync={"clockDistance": 1}, **pauses)
    plan = plan_for(spec, [3, 2], in_flight=3, wave_length=4)
    with tempfile.TemporaryDirectory() as out, launch(spec, plan, out) as attempt:
        print(f"{'MiB after':<10}" + "".join(f"{name:>11}" for name in attempt.children))
        for mark in (round(share * minibatches) for share in MARKS):
            run_until(attempt, lambda progress, mark=mark: progress.minibatches >= mark, seconds=3600)
            sizes = [psutil.Process(child.process.pid).memory_info().rss for child in attempt.children.values()]
            print(f"{mark:<10,}" + "".join(f"{size / MIB:>11.1f}" for size in sizes), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", nargs="?", choices=["plan", "growth"], default="growth")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--minibatches", type=int, default=10_000)
    arguments = parser.parse_args()
    if arguments.what == "plan":
        against_the_plan(arguments.cases)
    else:
        over_a_long_job(arguments.minibatches)


if __name__ == "__main__":
    main()
