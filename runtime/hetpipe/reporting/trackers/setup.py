"""What a tracker's process is told when it starts, and the check that its library is installed."""

from importlib.util import find_spec
from typing import Any

from hetpipe_core.api.job import JobSpec, Tracker
from hetpipe_core.errors import HetPipeError
from hetpipe_core.record import Record


class TrackerSetup(Record):
    """The first line that the process reads. All rows of the history follow, those of earlier attempts included."""

    tracker: Tracker
    job: str
    run_id: str
    """The same in every attempt that resumes the job."""
    resumed_rows: int
    """How many of the rows an earlier attempt of this run has already sent."""
    folder: str
    """A local folder for the tracker's files."""
    config: dict[str, Any]


def check_trackers(spec: JobSpec) -> None:
    """Each tracker, its module and its extra have the same name."""
    for name in spec.report or ():
        module = find_spec(name)
        if module is None or module.origin is None:  # a folder of logs with that name imports as an empty package
            raise HetPipeError(f"spec.report names {name}, which is not installed; install HetPipe's [{name}] extra")
