"""Finds checkpoints, checks them and reads their tensors."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from torch import Tensor

from hetpipe.checkpoint.format import CHECKPOINT_VERSION, WEIGHTS, CheckpointState
from hetpipe.checkpoint.locations import Location, children, read_blocks
from hetpipe.checkpoint.names import CHECKPOINT_NAME, CHECKPOINTS, STATE_FILE, SUMS_FILE
from hetpipe.checkpoint.tensor_files import StoredTensors, TensorType
from hetpipe_core.errors import HetPipeError
from hetpipe_core.record import check_format_version

_SUM = re.compile(r"([0-9a-f]{64})  (\w[\w.-]*)")


class Damaged(HetPipeError):
    """A file of a checkpoint is missing, or differs from its checksum."""


@dataclass(frozen=True)
class SavedCheckpoint:
    """A whole checkpoint. Its tensors are read only when they are asked for."""

    path: Location
    state: CheckpointState

    def tensors(self, wanted: Callable[[str], bool]) -> Iterator[tuple[str, Tensor]]:
        """The stored tensors whose keys are wanted, one at a time. Those in `state.sources` are not stored."""
        for part in self.parts:
            yield from part.read(wanted)

    def stored_types(self, prefix: str) -> dict[str, TensorType]:
        """Of the stored tensors whose keys have this prefix, by the rest of their keys."""
        types = (item for part in self.parts for item in part.types.items())
        return {key.removeprefix(prefix): kind for key, kind in types if key.startswith(prefix)}

    def weight_shapes(self) -> dict[str, list[int]]:
        """Of all weights, stored or in source files. A tied one appears once."""
        sourced = {name: source.shape for name, source in self.state.sources.items()}
        return sourced | {name: kind.shape for name, kind in self.stored_types(WEIGHTS).items()}

    @cached_property
    def parts(self) -> list[StoredTensors]:
        return [StoredTensors(self.path / name) for name in _sums(self.path) if name != STATE_FILE]


def number_of(checkpoint: Location) -> int:
    return int(checkpoint.name.partition("-")[0])


def numbered_folders(folder: Location) -> list[Location]:
    """Newest first. In object storage they include checkpoints that are not finished."""
    numbered = [entry for entry in children(folder) if CHECKPOINT_NAME.fullmatch(entry.name)]
    return sorted(numbered, key=lambda entry: (number_of(entry), entry.name), reverse=True)


def is_finished(checkpoint: Location) -> bool:
    """On a disk a checkpoint gets its number when it is finished, and in object storage its sums."""
    return isinstance(checkpoint, Path) or (checkpoint / SUMS_FILE).exists()


def list_checkpoints(path: Location) -> list[Location]:
    """Newest first, in an output folder or its checkpoints folder; or the one checkpoint that `path` is."""
    names = {entry.name for entry in children(path)}
    if names & {STATE_FILE, SUMS_FILE}:
        return [path]
    folder = path / CHECKPOINTS if CHECKPOINTS in names else path
    return list(filter(is_finished, numbered_folders(folder)))


def read_state(path: Location) -> CheckpointState:
    """Checks `checkpoint.json` alone."""
    document = json.loads(b"".join(_checked_blocks(path, STATE_FILE, _sums(path)[STATE_FILE])))
    check_format_version("checkpoint", document.get("formatVersion"), CHECKPOINT_VERSION)
    return CheckpointState.model_validate(document)


def open_whole(path: Location) -> SavedCheckpoint:
    """Reads every file once, to compare it with its checksum."""
    state = read_state(path)
    for name, expected in _sums(path).items():
        for _ in _checked_blocks(path, name, expected):
            pass
    return SavedCheckpoint(path, state)


def first_whole(paths: Iterable[Location], warn: Callable[[str], None]) -> SavedCheckpoint | None:
    """None if there are no paths. If all are damaged it is an error: starting over would lose the work silently."""
    problems: list[str] = []
    for path in paths:
        try:
            saved = open_whole(path)
        except Damaged as damage:
            problems.append(str(damage))
            continue
        for problem in problems:
            warn(f"{problem}; using {path} instead")
        return saved
    if problems:
        raise HetPipeError(f"no checkpoint is whole: {'; '.join(problems)}. Restore one, or remove them to start over")
    return None


def _sums(path: Location) -> dict[str, str]:
    try:
        text = (path / SUMS_FILE).read_bytes().decode(errors="replace")
    except OSError as error:
        raise Damaged(f"checkpoint {path} is damaged: {SUMS_FILE}: {error.strerror or 'it is missing'}") from None
    lines = [_SUM.fullmatch(line) for line in text.splitlines()]
    sums = {line[2]: line[1] for line in lines if line}
    if not all(lines) or STATE_FILE not in sums:
        raise Damaged(f"checkpoint {path} is damaged: {SUMS_FILE} is incomplete")
    return sums


def _checked_blocks(path: Location, name: str, expected: str) -> Iterator[bytes]:
    digest = hashlib.sha256()
    try:
        for block in read_blocks(path / name):
            digest.update(block)
            yield block
    except OSError as error:
        raise Damaged(f"checkpoint {path} is damaged: {name}: {error.strerror or 'it is missing'}") from None
    if digest.hexdigest() != expected:
        raise Damaged(f"checkpoint {path} is damaged: {name} does not match its checksum")
