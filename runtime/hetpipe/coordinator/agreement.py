"""Checks that all stages built the same task, and that a checkpoint belongs to it."""

import math
from collections.abc import Mapping

from hetpipe.checkpoint.reader import SavedCheckpoint
from hetpipe.transport.wire import Message
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError

_ADVICE = (
    "the task must build the same model and data in every process: draw random numbers only from torch, NumPy's "
    "global generator or `random`, sort sets and file listings, and give every node the same files"
)


def check_stages_agree(ready: Mapping[str, Message]) -> None:
    first = next(iter(ready.values()))
    seen: dict[str, Message] = {}
    for stage in ready.values():
        if stage["epochSize"] != first["epochSize"]:
            sizes = f"{first['epochSize']} samples on {first.sender} and {stage['epochSize']} on {stage.sender}"
            raise HetPipeError(f"Task.data has {sizes}; {_ADVICE}")
        if not _close(stage["dataChecksum"], first["dataChecksum"]):
            raise HetPipeError(f"the first sample differs between {first.sender} and {stage.sender}; {_ADVICE}")
        for name, checksum in stage["checksums"].items():
            other = seen.setdefault(name, stage)
            if stage["shapes"][name] != other["shapes"][name] or not _close(checksum, other["checksums"][name]):
                raise HetPipeError(f"{name} differs between {other.sender} and {stage.sender}; {_ADVICE}")


def check_checkpoint_fits(saved: SavedCheckpoint, ready: Mapping[str, Message], spec: JobSpec) -> None:
    refusal = f"cannot resume from {saved.path}"
    model = {name: shape for stage in ready.values() for name, shape in stage["shapes"].items()}
    stored = saved.weight_shapes()
    problems = [f"{name} is not in the checkpoint" for name in model if name not in stored]
    problems += [f"{name} is not in the model" for name in stored if name not in model]
    problems += [
        f"{name} has shape {stored[name]} in the checkpoint and {shape} in the model"
        for name, shape in model.items()
        if stored.get(name, shape) != shape
    ]
    if problems:
        more = f" (and {len(problems) - 3} more)" if len(problems) > 3 else ""
        raise HetPipeError(f"{refusal}, which is of another model: {'; '.join(problems[:3])}{more}")
    state = saved.state
    for field, was, now in (
        ("the size of Task.data", state.epoch_size, next(iter(ready.values()))["epochSize"]),
        ("spec.seed", state.seed, spec.seed),
        ("spec.shuffle", state.shuffle, spec.shuffle),
    ):
        if was != now:
            raise HetPipeError(
                f"{refusal}: {field} was {was} and is now {now}, so samples would be skipped or repeated"
            )


def _close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-4, abs_tol=1e-9)
