"""`hetpipe gpus`"""

import argparse
import json
from pathlib import Path

from hetpipe.cli.cluster import cluster_inventory
from hetpipe.reporting.terminal import print_inventory
from hetpipe_core.api.manifest import load_job
from hetpipe_core.gpus import read_inventory


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", type=Path, help="a manifest whose pod template and devices.products apply")
    add_shared_options(parser)


def add_shared_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--nodes",
        type=Path,
        metavar="FILE",
        help="the output of `kubectl get nodes,pods -A -o yaml`; default: ask the current kubeconfig's cluster",
    )
    parser.add_argument("-o", "--output", choices=["text", "json"], default="text", help="default: %(default)s")


def execute(arguments: argparse.Namespace) -> int:
    spec = load_job(arguments.job).spec if arguments.job else None
    inventory = read_inventory(arguments.nodes, spec) if arguments.nodes else cluster_inventory(spec)
    if arguments.output == "json":
        print(json.dumps({"gpus": [entry.to_json() for entry in inventory.gpus]}, indent=2))
    else:
        print_inventory(inventory)
    return 0
