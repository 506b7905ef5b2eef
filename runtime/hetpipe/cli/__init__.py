"""The `hetpipe` command. Each subcommand's module has `configure(parser)` and `execute(arguments)`."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from hetpipe_core.errors import HetPipeError

COMMANDS = {
    "run": "train a job as processes on this machine",
    "gpus": "list usable GPUs, and why others are not",
    "profile": "measure a job's model, layer by layer, on this machine",
    "plan": "show a job's plan and its predicted speed, and start nothing",
    "report": "draw the curves, the plan and the use of time of one or several runs as one page",
    "logs": "show a job's events and its processes' output, also after its pods are gone",
    "fetch": "copy a cluster job's results to this machine",
    "export": "turn a checkpoint into model.safetensors",
}
RUNTIME_MODULES = {"torch", "safetensors", "prometheus_client", "cloudpickle", "fsspec"}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="hetpipe", description="Train one PyTorch model on a mixed bag of GPUs.")
    parser.add_argument("--version", action="version", version=f"hetpipe {version('hetpipe')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    try:
        for name, summary in COMMANDS.items():
            command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
            if words[:1] == [name]:  # only this one is imported, because some take seconds
                module = importlib.import_module(f"hetpipe.cli.{name}")
                module.configure(command)
        arguments = parser.parse_args(words)
        return int(module.execute(arguments))
    except HetPipeError as error:
        print(f"hetpipe: {error}", file=sys.stderr)
    except ModuleNotFoundError as error:
        if error.name not in RUNTIME_MODULES:
            raise
        print(f"hetpipe: this command needs {error.name}; install HetPipe with its [runtime] extra", file=sys.stderr)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 1
