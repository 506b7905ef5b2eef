"""The resident memory of every process over a long WSP job with checkpoints and evaluations.

python -m benchmarks.memory [--minibatches 10000]
"""

import argparse
import tempfile

import psutil

from tests.runtime import tasks
from tests.runtime.harness import launch, plan_for, run_until, spec_of

MARKS = (0.1, 0.25, 0.5, 0.75, 1.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minibatches", type=int, default=10_000)
    minibatches = parser.parse_args().minibatches
    args = {"samples": 4000, "width": 256, "double": False, "dropout": 0.1, "batch_norm": True, "lr": 1e-3}
    pauses = {"checkpoint": {"everySeconds": 3}, "evaluation": {"everyMinibatches": 500}}
    spec = spec_of(tasks.mlp, args=args, minibatches=2 * minibatches, batchSize=8, sync={"clockDistance": 1}, **pauses)
    plan = plan_for(spec, [3, 2], in_flight=3, wave_length=4)
    with tempfile.TemporaryDirectory() as out, launch(spec, plan, out) as attempt:
        print(f"{'MiB after':<10}" + "".join(f"{name:>11}" for name in attempt.children))
        for mark in (round(share * minibatches) for share in MARKS):
            run_until(attempt, lambda progress, mark=mark: progress.minibatches >= mark, seconds=3600)
            sizes = [psutil.Process(child.process.pid).memory_info().rss for child in attempt.children.values()]
            print(f"{mark:<10,}" + "".join(f"{size / 2**20:>11.1f}" for size in sizes), flush=True)


if __name__ == "__main__":
    main()
