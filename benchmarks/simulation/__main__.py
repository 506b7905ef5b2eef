"""Prints the tables of docs/merge.md, and simulates the runs that are not on record."""

import argparse

import torch

from benchmarks.simulation.runs import SimulatedRuns
from benchmarks.simulation.tables import TABLES


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simulation", description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--out", default="runs/simulation", help="the folder of the records")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Adam's state for rare rows decays into them, and they are slow
    runs = SimulatedRuns(arguments.out)
    for name in arguments.tables:
        TABLES[name](runs)


if __name__ == "__main__":
    main()
