"""python -m benchmarks.testbed: as root on emulated devices, or with --gpus on this machine's cards."""

import argparse
from contextlib import nullcontext

from benchmarks.testbed.bed import SPEEDS, Bed, emulated_devices, real_devices
from benchmarks.testbed.network import Network
from benchmarks.testbed.throughput import Workload, report
from hetpipe.local import fork_server


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--models", nargs="+", choices=["vgg", "resnet", "gpt"], default=["vgg", "resnet", "gpt"])
    add("--settings", nargs="+", choices=["fast", "slow", "large"], default=["fast", "slow", "large"])
    add("--only", nargs="+", metavar="WORD", help="run the contenders whose names have one of these")
    add("--repeats", type=int, default=3)
    add("--seconds", type=float, default=6, help="timed in each run")
    add("--slowdown", type=float, default=6, help="of the fastest emulated device against a core")
    add("--gpus", action="store_true")
    options = parser.parse_args()
    fork_server.PRELOAD.append("benchmarks.testbed.throughput")
    with nullcontext() if options.gpus else Network(list(SPEEDS)).built() as network:
        devices = real_devices() if options.gpus else emulated_devices(options.slowdown)
        print("Samples a second" + ("" if options.gpus else ", emulated") + ": median (least to most)")
        for model in options.models:
            workload = Workload(Bed(devices, network, model, seconds=options.seconds))
            for setting, bed, fitting in workload.settings(options.settings):
                report(model, setting, bed, *workload.compare(bed, options.repeats, options.only, fitting))


if __name__ == "__main__":
    main()
