"""python -m benchmarks.testbed: as root on emulated devices, or with --gpus on this machine's cards."""

import argparse
import os
import signal
import sys
from pathlib import Path

import torch

from benchmarks.testbed import learning, one_stage, open_points, packets, paper, throughput, transfers
from benchmarks.testbed.bed import Bed, emulated_devices, real_devices
from benchmarks.testbed.models import MODELS
from benchmarks.testbed.plots import plot_loss
from benchmarks.testbed.records import Records
from benchmarks.testbed.workload import Workload
from hetpipe.launch.local import fork_server

PARTS = {
    "speed": tuple(MODELS),
    "time": ("vgg", "gpt"),
    "stage": tuple(MODELS),
    "link": ("vgg",),
    "packets": ("vgg",),
    "rule": ("vgg", "gpt"),
    "paper": ("vgg",),
}
"""With the models that each runs on."""
ON_GPUS = ("speed", "time", "stage")


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS)
    add("--models", nargs="+", choices=MODELS, default=MODELS)
    add("--seconds", type=float, default=3, help="timed in each run for speed")
    add("--slowdown", type=float, default=6, help="of the fastest emulated device against a core")
    add("--gpus", action="store_true")
    add(
        "--out",
        type=Path,
        default=Path("runs/testbed"),
        help="for plots and records; what is recorded is not run again",
    )
    options = parser.parse_args()
    possible = ON_GPUS if options.gpus else tuple(PARTS)
    options.parts = options.parts or possible
    if not set(options.parts) <= set(possible):
        parser.error(f"--parts: with --gpus there are only {', '.join(possible)}")
    if options.gpus and torch.cuda.device_count() < 2:
        parser.error(f"--gpus needs two or more, and torch finds {torch.cuda.device_count()}")
    if not options.gpus and os.geteuid():
        parser.error("emulated nodes are network namespaces, which need root")
    return options


def main():
    options = arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the namespaces are removed
    fork_server.PRELOAD.append("benchmarks.testbed.preload")
    torch.set_num_threads(1)
    devices = real_devices() if options.gpus else emulated_devices(options.slowdown)
    kind = "gpus" if options.gpus else f"slowed-{options.slowdown:g}"
    records = Records(options.out / f"{kind}-{options.seconds:g}s.jsonl")

    def time_to_target(workload):
        path = options.out / f"loss-{workload.model}.svg"
        plot_loss(workload.model, learning.report(workload), workload.bed.emulated, path)

    reports = {
        "speed": throughput.report,
        "time": time_to_target,
        "stage": one_stage.report,
        "link": transfers.report,
        "packets": packets.report,
        "rule": open_points.report,
        "paper": paper.report,
    }
    print(f"{'On real GPUs' if options.gpus else 'Emulated'}. A figure with brackets is a median (least to most).")
    for part in options.parts:
        for model in (model for model in PARTS[part] if model in options.models):
            reports[part](Workload(Bed(devices, model, seconds=options.seconds), records))


if __name__ == "__main__":
    main()
