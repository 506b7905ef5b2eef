"""`hetpipe export`"""

import argparse
import sys
from pathlib import Path

from hetpipe.checkpoint.folder import MODEL_FILE
from hetpipe.checkpoint.reader import first_whole, list_checkpoints
from hetpipe.checkpoint.results import export_model
from hetpipe_core.errors import HetPipeError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, help="a checkpoint, or a job's output folder for its newest one")
    parser.add_argument("--out", type=Path, default=Path(MODEL_FILE), metavar="FILE", help="default: %(default)s")


def execute(arguments: argparse.Namespace) -> int:
    saved = first_whole(list_checkpoints(arguments.checkpoint), lambda text: print(f"warning: {text}", file=sys.stderr))
    if saved is None:
        raise HetPipeError(f"there is no checkpoint in {arguments.checkpoint}")
    out = arguments.out / MODEL_FILE if arguments.out.is_dir() else arguments.out
    export_model(saved, out)
    print(f"Wrote {out}: the weights after {saved.state.history.samples:,} samples, from {saved.path}")
    return 0
