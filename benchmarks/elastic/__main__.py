"""Kills, freezes and slows the processes of real jobs on emulated cards.

python -m benchmarks.elastic [kill] [failures] [slow] [soak]
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.elastic.costs import failures_every_minute, killed_worker, slow_worker
from benchmarks.elastic.soak import soak
from hetpipe.launch.local import fork_server

PARTS = {"kill": killed_worker, "failures": failures_every_minute, "slow": slow_worker, "soak": soak}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all but the soak")
    parser.add_argument("--minutes", type=int, default=2, help="of each run of `failures`")
    parser.add_argument("--faults", type=int, default=300, help="of the soak")
    parser.add_argument("--timeout", type=int, default=3, help="the soak's network.timeoutSeconds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder in which the jobs' output stays")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    parts = options.parts or ["kill", "slow", "failures"]
    if "failures" in parts:
        fork_server.PRELOAD.append("benchmarks.elastic.preload")
    for name in parts:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](Path(options.keep or scratch, name), options)


if __name__ == "__main__":
    main()
