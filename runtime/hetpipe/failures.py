"""The ways in which a training process ends early, and how each becomes an Outcome."""

import time
import traceback
from pathlib import Path

import torch

from hetpipe.devices import UnusableDevice
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome, Reason


class Failure(HetPipeError):
    def __init__(self, reason: Reason, message: str, culprit: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.culprit = culprit


def outcome_of(process: str, error: BaseException, otherwise: Reason) -> Outcome:
    """`otherwise` is the reason for an exception of no known kind."""
    reason, culprit, message, trace = otherwise, None, str(error), ""
    if isinstance(error, Failure):
        reason, culprit = error.reason, error.culprit
    elif isinstance(error, HetPipeError):
        reason = "UnusableDevice" if isinstance(error, UnusableDevice) else "Refused"
    else:
        message, trace = f"{type(error).__name__}: {error}", _traceback(error)
        if isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate memory" in message:
            reason = "OutOfMemory"
    return Outcome(process=process, reason=reason, message=message, traceback=trace, culprit=culprit, time=time.time())


def _traceback(error: BaseException) -> str:
    """Starts at the last of HetPipe's own leading frames."""
    package = str(Path(__file__).parent)
    frames = error.__traceback__
    while frames and frames.tb_next and frames.tb_next.tb_frame.f_code.co_filename.startswith(package):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))
