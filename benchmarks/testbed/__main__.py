"""python -m benchmarks.testbed: as root on emulated devices, or with --gpus on this machine's cards."""

import argparse
import os
import signal
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import torch

from benchmarks.testbed import (
    headline,
    headline_tables,
    one_stage,
    open_points,
    packets,
    paper,
    throughput,
    transfers,
    tuning,
    waves,
)
from benchmarks.testbed.bed import Bed, emulated_devices, real_devices
from benchmarks.testbed.models import FINE_TUNED, MODELS
from benchmarks.testbed.peers.settings import TUNED
from benchmarks.testbed.records import Records
from benchmarks.testbed.workload import Workload
from hetpipe.launch.local import fork_server

TASKS = (*MODELS, *FINE_TUNED)
HEADLINE_PARTS = {
    "headline": ("speeds", "curves"),
    "speeds": ("speeds",),
    "curves": ("curves",),
    "peers": ("peers",),
    "tables": (),
}
"""With what each measures before the headline's tables are printed."""
LONG_PARTS = {
    "tune": (tuning.report, tuple(TUNED)),
    "throughput": (throughput.report, tuple(MODELS)),
    "stage": (one_stage.report, tuple(MODELS)),
    "link": (transfers.report, ("vgg",)),
    "packets": (packets.report, ("vgg",)),
    "rule": (open_points.report, ("vgg", "gpt")),
    "waves": (waves.report, ("gpt", "vgg", "full")),
    "paper": (paper.report, ("vgg",)),
}
"""With the models that each runs on."""
ON_GPUS = (*HEADLINE_PARTS, "throughput", "stage")


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=[*HEADLINE_PARTS, *LONG_PARTS], default=["headline"])
    add("--models", nargs="+", choices=TASKS, default=TASKS)
    add("--records", type=Path, default=Path("runs/testbed"), help="a folder; what is recorded is not run again")
    add("--turns", type=int, default=3, help="timed runs of each of the headline's contenders")
    add("--lanes", type=int, default=2, help="curves that are measured at once")
    add("--seconds", type=float, default=3, help="timed in each run for speed")
    add("--slowdown", type=float, default=6, help="of the fastest emulated device against a core")
    add("--gpus", action="store_true")
    options = parser.parse_args()
    for name in ("turns", "lanes", "seconds"):
        if getattr(options, name) <= 0:
            parser.error(f"--{name} must be above 0")
    if options.slowdown < 1:
        parser.error("--slowdown must be at least 1")
    if options.gpus and not set(options.parts) <= set(ON_GPUS):
        parser.error(f"--parts: with --gpus there are only {', '.join(ON_GPUS)}")
    if options.gpus and torch.cuda.device_count() < 2:
        parser.error(f"--gpus needs two or more, and torch finds {torch.cuda.device_count()}")
    if not options.gpus and os.geteuid() and not set(options.parts) <= {"peers", "tables"}:
        parser.error("emulated nodes are network namespaces, which need root")
    if set(options.parts) & {*HEADLINE_PARTS, "tune"} and not find_spec("torchft"):
        parser.error("Streaming DiLoCo needs torchft: pip install -c constraints.txt -e '.[benchmarks]'")
    return options


def main():
    options, began = arguments(), time.monotonic()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the namespaces are removed
    fork_server.PRELOAD.append("benchmarks.testbed.preload")
    torch.set_num_threads(1)
    devices = real_devices() if options.gpus else emulated_devices(options.slowdown)
    records = Records(options.records)
    workloads = {model: Workload(Bed(devices, model, seconds=options.seconds), records) for model in options.models}

    def tell(done):
        print(f"{(time.monotonic() - began) / 60:4.1f} min  {done}", file=sys.stderr, flush=True)

    print(f"{'On real GPUs' if options.gpus else 'Emulated'}. A figure with brackets is a median (least to most).")
    chosen = [part for part in options.parts if part in HEADLINE_PARTS]
    for part in chosen:
        headline.measure(workloads, HEADLINE_PARTS[part], options.turns, options.lanes, tell)
    if chosen:
        with records.read_only():
            headline_tables.report(workloads, options.turns)
    for report, models in (LONG_PARTS[part] for part in options.parts if part in LONG_PARTS):
        for model in (model for model in models if model in workloads):
            report(workloads[model])


if __name__ == "__main__":
    main()
