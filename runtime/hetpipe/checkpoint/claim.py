"""Which job owns an output folder, and which of its attempts may write to it.

An attempt records itself in `owner.json`, and reads that record again just before each write takes effect. On a disk
a new attempt also removes all drafts, so an earlier one that has passed that check can no longer rename its own. In
object storage each attempt's checkpoints have names of their own, so two attempts never write into one.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import ValidationError

from hetpipe.checkpoint.files import writing
from hetpipe.checkpoint.locations import Location, is_within, read_if_there, remove_folder, write_bytes
from hetpipe.checkpoint.names import CHECKPOINTS, DRAFT, LOGS, MODEL_FILE, OWNER_FILE, SUMS_FILE
from hetpipe.failures import Failure
from hetpipe_core.errors import HetPipeError
from hetpipe_core.record import Record


class FolderOwner(Record):
    """`owner.json`"""

    job: str
    owner: str
    attempt: int
    run: str
    """Tells apart two starts with one attempt number."""


class ClaimLost(Failure):
    """The folder has been deleted, or another attempt has taken it."""


def read_owner(folder: Location) -> FolderOwner | None:
    try:
        content = read_if_there(folder / OWNER_FILE)
        return None if content is None else FolderOwner.model_validate_json(content)
    except (OSError, ValidationError):
        raise HetPipeError(f"{folder / OWNER_FILE} cannot be read; remove it to let this job use the folder") from None


def check_owner(folder: Location, owner: str, resume_dir: Location | None) -> None:
    """Refuses a folder that holds another job's work, unless this job continues from it."""
    if resume_dir is not None and is_within(resume_dir, folder):
        return
    found = read_owner(folder)
    advice = "choose another output folder; to continue from this one, also name it in checkpoint.resumeFrom"
    if found is None and (folder / MODEL_FILE).exists():
        raise HetPipeError(f"{folder} holds a {MODEL_FILE} that no job wrote; choose another folder")
    if found is not None and found.owner != owner:
        raise HetPipeError(f"{folder} was written by another job ({found.job}), or with another task or args; {advice}")


class FolderClaim:
    """One attempt's right to write to a folder. Making one takes that right from all earlier attempts."""

    def __init__(self, folder: Location, holder: FolderOwner) -> None:
        self.folder, self.holder = folder, holder
        found = read_owner(folder)
        if found is not None and found.owner == holder.owner and found.attempt > holder.attempt:
            raise self._taken_over()
        if isinstance(folder, Path):
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
        self._record()
        if isinstance(folder, Path):
            _remove_drafts(folder)

    def check(self) -> None:
        found = read_owner(self.folder)
        if found is None:
            raise ClaimLost(
                "Storage",
                f"the output folder {self.folder}, or its {OWNER_FILE}, was deleted while the job ran, so nothing "
                "more can be saved; without its checkpoints the job starts again from the beginning",
            )
        if found.owner == self.holder.owner and found.attempt < self.holder.attempt:
            self._record()  # an earlier attempt began at the same moment, and wrote last
        elif found != self.holder:
            raise self._taken_over()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """A write that fails because its draft or folder has gone is reported by that cause."""
        try:
            yield
        except Failure as failure:
            if isinstance(self.folder, Path) and not isinstance(failure, ClaimLost):
                self.check()
            raise

    def _record(self) -> None:
        write_bytes(self.folder / OWNER_FILE, f"{self.holder.model_dump_json(indent=2)}\n".encode())

    def _taken_over(self) -> ClaimLost:
        return ClaimLost("PeerLost", f"a later attempt has taken over {self.folder}")


def _remove_drafts(folder: Path) -> None:
    for place in (folder, folder / CHECKPOINTS, folder / LOGS):
        for draft in list(place.glob(f"{DRAFT}*")):
            if draft.is_dir():
                remove_folder(draft, SUMS_FILE)
            else:
                with suppress(OSError):
                    draft.unlink()
