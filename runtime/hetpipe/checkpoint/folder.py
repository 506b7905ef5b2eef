"""A job's output folder: who owns it, which attempt may write to it, and which checkpoints stay."""

import contextlib
import shutil
from collections.abc import Callable
from pathlib import Path

from pydantic import ValidationError

from hetpipe.checkpoint.files import replace_text, writing
from hetpipe.checkpoint.format import CheckpointState
from hetpipe.checkpoint.reader import CHECKPOINTS, Damaged, SavedCheckpoint, first_whole, list_checkpoints, read_state
from hetpipe.checkpoint.writer import CheckpointWriter
from hetpipe.failures import Failure
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Attempt
from hetpipe_core.record import Record

OWNER_FILE = "owner.json"
MODEL_FILE = "model.safetensors"
PLAN_FILE = "plan.json"
_DRAFT = ".partial-"


class FolderOwner(Record):
    job: str
    owner: str
    attempt: int
    run: str
    """Tells apart two starts with one attempt number."""


def read_claim(folder: Path) -> FolderOwner | None:
    try:
        return FolderOwner.model_validate_json((folder / OWNER_FILE).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValidationError):
        raise HetPipeError(f"{folder / OWNER_FILE} cannot be read; remove it to let this job use the folder") from None


def check_owner(folder: Path, owner: str, resume_dir: Path | None) -> None:
    if resume_dir is not None and resume_dir.resolve().is_relative_to(folder.resolve()):
        return
    claim = read_claim(folder)
    advice = "choose another folder, or name this one in checkpoint.resumeFrom to continue from it"
    if claim is None and (folder / MODEL_FILE).exists():
        raise HetPipeError(f"{folder} holds a {MODEL_FILE} that no job wrote; choose another folder")
    if claim is not None and claim.owner != owner:
        raise HetPipeError(f"{folder} was written by another job ({claim.job}), or with another task or args; {advice}")


def resume_candidates(folder: Path, owner: str, resume_dir: Path | None) -> list[Path]:
    """The job's own checkpoints, newest first; while it has none, those of `checkpoint.resumeFrom`."""
    found = list_checkpoints(folder / CHECKPOINTS)
    owners = [_owner(path) for path in found]
    if resume_dir is None or owner in owners:
        return [path for path, found_owner in zip(found, owners, strict=True) if found_owner in (owner, None)] or found
    if not (others := list_checkpoints(resume_dir)):
        raise HetPipeError(f"checkpoint.resumeFrom: there is no checkpoint in {resume_dir}")
    return others


class OutputFolder:
    """Making one claims the folder for this attempt. An earlier attempt that still runs can then write no more."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt
        self.path = Path(attempt.output_dir)
        self._resume_dir = Path(attempt.resume_dir) if attempt.resume_dir else None
        self._claim = FolderOwner(job=attempt.job, owner=attempt.owner, attempt=attempt.number, run=attempt.token[:6])
        self._damaged: list[Path] = []
        check_owner(self.path, attempt.owner, self._resume_dir)
        earlier = read_claim(self.path)
        if earlier is not None and earlier.owner == attempt.owner and earlier.attempt > attempt.number:
            raise self._superseded()
        for draft in (self.path / CHECKPOINTS).glob(f"{_DRAFT}*"):
            shutil.rmtree(draft, ignore_errors=True)
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        replace_text(self.path / OWNER_FILE, self._claim.model_dump_json(indent=2))
        replace_text(self.path / PLAN_FILE, attempt.plan.model_dump_json(indent=2))

    def resume_point(self, warn: Callable[[str], None]) -> SavedCheckpoint | None:
        candidates = resume_candidates(self.path, self.attempt.owner, self._resume_dir)
        saved = first_whole(candidates, warn)
        self._damaged = candidates[: candidates.index(saved.path)] if saved else []
        return saved

    def check_claim(self) -> None:
        if read_claim(self.path) != self._claim:
            raise self._superseded()

    def new_checkpoint(self) -> CheckpointWriter:
        self.check_claim()
        return CheckpointWriter(self.path / CHECKPOINTS / f"{_DRAFT}{self._claim.run}")

    def commit(self, writer: CheckpointWriter, state: CheckpointState) -> SavedCheckpoint:
        writer.seal(state)
        self.check_claim()
        earlier = list_checkpoints(self.path / CHECKPOINTS)
        path = self.path / CHECKPOINTS / f"{int(earlier[0].name) + 1 if earlier else 1:06d}"
        writer.move_to(path)
        self._prune([path, *earlier])
        return SavedCheckpoint(path, state)

    def _prune(self, newest_first: list[Path]) -> None:
        """Damaged checkpoints do not count as kept, and another job's are never removed."""
        left = self.attempt.spec.checkpoint.keep
        for path in newest_first:
            if left:
                left -= path not in self._damaged
            elif _owner(path) == self.attempt.owner:
                with contextlib.suppress(OSError):
                    shutil.rmtree(path.rename(path.with_name(f"{_DRAFT}{path.name}")))

    def _superseded(self) -> Failure:
        return Failure("PeerLost", f"a later attempt has taken over {self.path}")


def _owner(checkpoint: Path) -> str | None:
    try:
        return read_state(checkpoint).owner
    except Damaged:
        return None
