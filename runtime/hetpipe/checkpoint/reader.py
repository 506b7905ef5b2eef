"""Finds checkpoints, checks them and reads their tensors."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from safetensors import safe_open
from torch import Tensor

from hetpipe.checkpoint.format import CHECKPOINT_VERSION, STATE_FILE, SUMS_FILE, WEIGHTS, CheckpointState
from hetpipe_core.errors import HetPipeError
from hetpipe_core.record import check_format_version

CHECKPOINTS = "checkpoints"
_SUM = re.compile(r"([0-9a-f]{64})  (\w[\w.-]*)")


class Damaged(HetPipeError):
    pass


@dataclass(frozen=True)
class SavedCheckpoint:
    path: Path
    state: CheckpointState

    def tensors(self, wanted: Callable[[str], bool]) -> Iterator[tuple[str, Tensor]]:
        for path in self._parts():
            with safe_open(path, "pt") as part:
                yield from ((key, part.get_tensor(key)) for key in filter(wanted, part.keys()))

    def weight_shapes(self) -> dict[str, list[int]]:
        shapes: dict[str, list[int]] = {}
        for path in self._parts():
            with safe_open(path, "pt") as part:
                keys = [key for key in list(part.keys()) if key.startswith(WEIGHTS)]
                shapes |= {key.removeprefix(WEIGHTS): part.get_slice(key).get_shape() for key in keys}
        return shapes

    def state_dict(self) -> dict[str, Tensor]:
        """The model's, with a tensor of its own for each name of a tied one."""
        found = {key.removeprefix(WEIGHTS): value for key, value in self.tensors(lambda key: key.startswith(WEIGHTS))}
        return found | {alias: found[name].clone() for alias, name in self.state.aliases.items()}

    def _parts(self) -> list[Path]:
        return [self.path / name for name in _sums(self.path) if name != STATE_FILE]


def list_checkpoints(path: Path) -> list[Path]:
    """Newest first, in an output folder or its checkpoints folder; or the one checkpoint that `path` is."""
    if (path / STATE_FILE).exists() or (path / SUMS_FILE).exists():
        return [path]
    folder = path / CHECKPOINTS if (path / CHECKPOINTS).is_dir() else path
    numbered = [entry for entry in folder.glob("*") if re.fullmatch("[0-9]+", entry.name)]
    return sorted(numbered, key=lambda entry: int(entry.name), reverse=True)


def read_state(path: Path) -> CheckpointState:
    """Checks `checkpoint.json` alone."""
    _verify(path, [STATE_FILE])
    document = json.loads((path / STATE_FILE).read_bytes())
    check_format_version("checkpoint", document.get("formatVersion"), CHECKPOINT_VERSION)
    return CheckpointState.model_validate(document)


def first_whole(paths: Iterable[Path], warn: Callable[[str], None]) -> SavedCheckpoint | None:
    """None if there are no paths. If all are damaged it is an error: starting over would lose the work silently."""
    problems: list[str] = []
    for path in paths:
        try:
            state = read_state(path)
            _verify(path, _sums(path))
        except Damaged as damage:
            problems.append(str(damage))
            continue
        for problem in problems:
            warn(f"{problem}; using {path} instead")
        return SavedCheckpoint(path, state)
    if problems:
        raise HetPipeError(f"no checkpoint is whole: {'; '.join(problems)}. Restore one, or remove them to start over")
    return None


def _sums(path: Path) -> dict[str, str]:
    try:
        lines = [_SUM.fullmatch(line) for line in (path / SUMS_FILE).read_text(errors="replace").splitlines()]
    except OSError as error:
        raise Damaged(f"checkpoint {path} is damaged: {SUMS_FILE}: {error.strerror}") from None
    sums = {line[2]: line[1] for line in lines if line}
    if not all(lines) or STATE_FILE not in sums:
        raise Damaged(f"checkpoint {path} is damaged: {SUMS_FILE} is incomplete")
    return sums


def _verify(path: Path, names: Iterable[str]) -> None:
    sums = _sums(path)
    for name in names:
        digest = hashlib.sha256()
        try:
            with (path / name).open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
        except OSError as error:
            raise Damaged(f"checkpoint {path} is damaged: {name}: {error.strerror}") from None
        if digest.hexdigest() != sums[name]:
            raise Damaged(f"checkpoint {path} is damaged: {name} does not match its checksum")
