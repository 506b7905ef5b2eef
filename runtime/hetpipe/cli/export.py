"""`hetpipe export`: writes a checkpoint's weights to a safetensors file, one tensor at a time."""

import argparse
import sys
from pathlib import Path

from hetpipe.checkpoint.best import read_best_mark
from hetpipe.checkpoint.format import EMA
from hetpipe.checkpoint.locations import Location, locate, write_whole
from hetpipe.checkpoint.model_file import ModelWeights
from hetpipe.checkpoint.names import MODEL_FILE
from hetpipe.checkpoint.reader import SavedCheckpoint, first_whole, list_checkpoints, open_whole
from hetpipe_core.errors import HetPipeError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", help="a checkpoint, or a job's output folder for its newest one; a path or a URL")
    add("--out", type=Path, default=Path(MODEL_FILE), metavar="FILE", help="default: %(default)s")
    add("--best", action="store_true", help="take the folder's best checkpoint, kept by checkpoint.keepBest")
    add("--weights", choices=["all", "trainable"], default="all", help="which weights to write (default: all)")
    add("--weights-from", type=Path, metavar="PATH", help="the file or folder where the frozen weights are now")


def execute(arguments: argparse.Namespace) -> int:
    saved = _open_checkpoint(locate(arguments.checkpoint), arguments.best)
    out = arguments.out / MODEL_FILE if arguments.out.is_dir() else arguments.out
    outputs = [(out, False, "weights")]
    if saved.stored_types(EMA):
        outputs.append((out.with_stem(f"{out.stem}-ema"), True, "averaged weights"))
    for path, ema, kind in outputs:
        weights = ModelWeights(saved, ema, arguments.weights_from)
        file = weights.file(weights.trainable() if arguments.weights == "trainable" else None)
        write_whole(path, file.size, file.blocks)
        print(f"Wrote {path}: the {kind} after {saved.state.history.samples:,} samples, from {saved.path}")
    return 0


def _open_checkpoint(place: Location, best: bool) -> SavedCheckpoint:
    if best:
        if (mark := read_best_mark(place)) is None:
            raise HetPipeError(f"{place} has no best checkpoint; name the output folder of a job with keepBest")
        return open_whole(mark.location(place))
    saved = first_whole(list_checkpoints(place), lambda text: print(f"warning: {text}", file=sys.stderr))
    if saved is None:
        raise HetPipeError(f"there is no checkpoint in {place}")
    return saved
