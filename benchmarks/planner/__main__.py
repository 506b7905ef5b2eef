"""Prints the tables of docs/planner.md."""

import argparse
from pathlib import Path

from benchmarks.planner import ablation, emulated_runs, exhaustive, measured_runs, paper, quality, timing

TABLES = ("quality", "timing", "measured", "paper", "exhaustive", "ablation", "emulated")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.planner", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=TABLES, default=TABLES)
    add("--data", type=Path, default=Path("../shared"), help="the folder with nodes/ and profiles/")
    add("--slowdown", type=float, default=emulated_runs.SLOWDOWN, help="raise it on a busy machine")
    arguments = parser.parse_args()
    tables = {"exhaustive": exhaustive.report(), "emulated": emulated_runs.report(arguments.slowdown)}
    if (arguments.data / "profiles").is_dir():
        modules = {"quality": quality, "timing": timing, "measured": measured_runs, "paper": paper}
        modules["ablation"] = ablation
        tables |= {name: module.report(arguments.data) for name, module in modules.items()}
    for name in arguments.only:
        print(f"\n## {name}\n", flush=True)
        for line in tables.get(name, [f"Not run: {arguments.data} has no profiles folder; name one with --data."]):
            print(line, flush=True)


if __name__ == "__main__":
    main()
