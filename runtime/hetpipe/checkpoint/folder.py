"""A job's output folder, as server 0 uses it: which checkpoint to resume from, how to add one, and which stay."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from hetpipe.checkpoint.appending import DiskAppender, ObjectAppender
from hetpipe.checkpoint.best import BestMark, read_best_mark
from hetpipe.checkpoint.claim import FolderClaim, FolderOwner, check_owner
from hetpipe.checkpoint.files import new_draft, sync, writing
from hetpipe.checkpoint.format import CheckpointState
from hetpipe.checkpoint.locations import Location, is_within, locate, read_if_there, remove_folder, write_whole
from hetpipe.checkpoint.names import BEST_MARK_FILE, CHECKPOINTS, PLAN_FILE, SUMS_FILE
from hetpipe.checkpoint.objects import Blocks
from hetpipe.checkpoint.reader import (
    Damaged,
    SavedCheckpoint,
    first_whole,
    is_finished,
    list_checkpoints,
    number_of,
    numbered_folders,
    read_state,
)
from hetpipe.checkpoint.writer import CheckpointWriter
from hetpipe.failures import Failure
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Attempt


def resume_candidates(folder: Location, owner: str, resume_dir: Location | None) -> list[Location]:
    """The job's own checkpoints, newest first; unless the newest is its own, those of `checkpoint.resumeFrom`."""
    owners = {path: _owner_of(path) for path in list_checkpoints(folder / CHECKPOINTS)}
    if resume_dir is None or owner == next(filter(None, owners.values()), None):
        return [path for path in owners if owners[path] in (owner, None)] or list(owners)
    if not (others := list_checkpoints(resume_dir)):
        raise HetPipeError(f"checkpoint.resumeFrom: there is no checkpoint in {resume_dir}")
    return others


class OutputFolder:
    """Making one claims the folder for this attempt. Any thread may use it, with one checkpoint open at a time."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt
        self._patience = attempt.spec.network.timeout_seconds
        self.path = locate(attempt.output_dir, self._patience)
        self.local_path = self.path if isinstance(self.path, Path) else None
        self.best: Location | None = None
        """The checkpoint with the best evaluation."""
        self.best_since = 0
        """The evaluations from this many samples on compete for that. The checkpoints of earlier ones are gone."""
        self._resume_dir = locate(attempt.resume_dir, self._patience) if attempt.resume_dir else None
        self._checkpoints = self.path / CHECKPOINTS
        self._parent: Location | None = None
        self._damaged: list[Location] = []
        check_owner(self.path, attempt.owner, self._resume_dir)
        run = hashlib.sha256(attempt.token.encode()).hexdigest()[:6]  # the token itself is a secret
        holder = FolderOwner(job=attempt.job, owner=attempt.owner, attempt=attempt.number, run=run)
        self._claim = claim = FolderClaim(self.path, holder)
        self._appender = DiskAppender(self.local_path, claim) if self.local_path else ObjectAppender(claim)
        self.put(PLAN_FILE, f"{attempt.plan.model_dump_json(indent=2)}\n".encode())

    def check_claim(self) -> None:
        self._claim.check()

    def read(self, name: str) -> bytes | None:
        """With all that was appended to it."""
        if self._appender.holds(name):
            self.flush()
        return read_if_there(self.path / name)

    def read_parent(self, name: str) -> bytes | None:
        """From the folder of `checkpoint.resumeFrom`, if this attempt resumes from there and the file can be read."""
        with suppress(OSError, Failure):
            return read_if_there(self._parent / name) if self._parent else None
        return None

    def put(self, name: str, content: bytes) -> None:
        self.put_blocks(name, len(content), lambda: [content])

    def put_blocks(self, name: str, size: int, content: Callable[[], Blocks]) -> None:
        """The file appears whole or not at all, and only while this attempt holds the folder."""
        self._appender.forget(name)
        with self._claim.explaining():
            if self.local_path is not None and "/" in name:
                self.check_claim()  # a folder that was deleted must not come back
                with writing(self.path):
                    (self.local_path / name).parent.mkdir(parents=True, exist_ok=True)
            write_whole(self.path / name, size, content, self.check_claim)

    def append(self, name: str, content: bytes) -> None:
        self._appender.append(name, content)

    def flush(self) -> None:
        """Makes all that was appended durable."""
        self._appender.flush()

    def resume_point(self, warn: Callable[[str], None]) -> SavedCheckpoint | None:
        """The newest whole checkpoint, if there is any."""
        candidates = resume_candidates(self.path, self.attempt.owner, self._resume_dir)
        saved = first_whole(candidates, warn)
        if saved is not None:
            self._damaged = candidates[: candidates.index(saved.path)]
            inherited = saved.state.owner != self.attempt.owner or not is_within(saved.path, self.path)
            if inherited and saved.path.parent.name == CHECKPOINTS:
                self._parent = saved.path.parent.parent
            self._recall_best(saved, warn)
        return saved

    def new_checkpoint(self) -> CheckpointWriter:
        self.check_claim()
        if isinstance(self._checkpoints, Path):
            return CheckpointWriter(new_draft(self._checkpoints), self._claim.explaining)
        return CheckpointWriter(self._checkpoints / f"{self._next_name()}-{self._claim.holder.run}")

    def commit(self, writer: CheckpointWriter, state: CheckpointState, best: bool = False) -> SavedCheckpoint:
        """The best checkpoint stays, beside the newest ones, until a better one comes."""
        self.flush()  # the state counts the rows of the history
        state = state.model_copy(update={"best_by": self.attempt.spec.checkpoint.keep_best if best else None})
        writer.seal(state, self.check_claim)
        saved = SavedCheckpoint(self._publish(writer.path), state)
        if best:
            self._write_best_mark(saved.path, state.history.samples)
        self._prune()
        return saved

    def discard(self, writer: CheckpointWriter) -> None:
        """For a checkpoint that will never be whole."""
        with suppress(Failure, OSError):  # a later checkpoint removes what is left
            remove_folder(writer.path, SUMS_FILE)

    def _next_name(self) -> str:
        return f"{max(map(number_of, numbered_folders(self._checkpoints)), default=0) + 1:06d}"

    def _publish(self, draft: Location) -> Location:
        """In object storage the sums have made it visible already."""
        if not isinstance(draft, Path):
            return draft
        with self._claim.explaining(), writing(draft.parent):
            path = draft.rename(draft.with_name(self._next_name()))
            sync(path.parent)
        return path

    def _recall_best(self, resumed: SavedCheckpoint, warn: Callable[[str], None]) -> None:
        """From this job's own mark, or else from that of the job that it continues."""
        criterion, samples = self.attempt.spec.checkpoint.keep_best, resumed.state.history.samples
        if criterion and resumed.state.best_by == criterion:  # the attempt may have died before it wrote the mark
            self._write_best_mark(resumed.path, samples)
            return
        for folder in filter(None, [self.path, self._parent] if criterion else []):
            mark = read_best_mark(folder)
            usable = mark is not None and mark.by == criterion and mark.samples <= samples
            if mark and usable and _owner_of(checkpoint := mark.location(folder, self._patience)):
                self._write_best_mark(checkpoint, mark.samples)
                return
        if criterion and resumed.state.history.evaluations:
            self.best_since = samples + 1
            warn(f"No best checkpoint of the first {samples:,} samples is left, so keepBest chooses among later ones")

    def _write_best_mark(self, checkpoint: Location, samples: int) -> None:
        own = checkpoint.parent.resolve() == self._checkpoints.resolve()
        name = checkpoint.name if own else str(checkpoint.resolve())
        mark = BestMark(checkpoint=name, samples=samples, by=self.attempt.spec.checkpoint.keep_best)
        self.put(BEST_MARK_FILE, f"{mark.model_dump_json(indent=2)}\n".encode())
        self.best, self.best_since = mark.location(self.path, self._patience), samples

    def _prune(self) -> None:
        """Damaged checkpoints do not count as kept, and another job's are never removed."""
        self.check_claim()
        left, passed_newest = self.attempt.spec.checkpoint.keep, False
        with suppress(Failure, OSError):  # what cannot be removed now is tried again with the next checkpoint
            for path in numbered_folders(self._checkpoints):
                if not is_finished(path):
                    if passed_newest:
                        remove_folder(path, SUMS_FILE)
                    continue
                passed_newest = True
                if left:
                    left -= path not in self._damaged
                elif path != self.best and _owner_of(path) == self.attempt.owner:
                    remove_folder(path, SUMS_FILE)


def _owner_of(checkpoint: Location) -> str | None:
    try:
        return read_state(checkpoint).owner
    except Damaged:
        return None
