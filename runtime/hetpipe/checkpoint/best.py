"""`best.json`, which says which checkpoint has the best evaluation."""

from pydantic import ValidationError

from hetpipe.checkpoint.locations import Location, locate, read_if_there
from hetpipe.checkpoint.names import BEST_MARK_FILE, CHECKPOINTS
from hetpipe.checkpoint.objects import PATIENCE_SECONDS
from hetpipe_core.errors import HetPipeError
from hetpipe_core.record import Record


class BestMark(Record):
    checkpoint: str
    """Its name under `checkpoints/`, or its whole path or URL if it belongs to the job that this one continues."""
    samples: int
    by: str | None
    """The job's `checkpoint.keepBest`."""

    def location(self, folder: Location, patience: float = PATIENCE_SECONDS) -> Location:
        return locate(self.checkpoint, patience) if "/" in self.checkpoint else folder / CHECKPOINTS / self.checkpoint


def read_best_mark(folder: Location) -> BestMark | None:
    try:
        content = read_if_there(folder / BEST_MARK_FILE)
        return None if content is None else BestMark.model_validate_json(content)
    except (OSError, ValidationError):
        raise HetPipeError(f"{folder / BEST_MARK_FILE} cannot be read; remove it to forget which is best") from None
