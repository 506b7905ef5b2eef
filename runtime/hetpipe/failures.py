"""The ways in which a training process ends early, and how each becomes an Outcome."""

import re
import time
import traceback
from pathlib import Path

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import Outcome, Reason

_OUT_OF_MEMORY = re.compile(
    r"can't allocate memory|(CUDA|HIP)( driver)? error: out of memory|_STATUS_ALLOC_FAILED|_ALLOCATION_FAILED"
    r"|CUFFT_ALLOC_FAILED|(cuda|hip)ErrorOutOfMemory|cudaErrorMemoryAllocation|Cuda failure.*out of memory"
)
"""Only torch's own allocator raises OutOfMemoryError. The driver and the libraries raise RuntimeError."""
_DEVICE_FAULT = re.compile(
    r"\bECC\b|uncorrectable NVLink error|fallen off the bus|device\(s\) is/are busy or unavailable|GPU is lost"
)
"""An illegal address or a failed assertion on the card is not here, since the user's code can cause those."""


class Failure(HetPipeError):
    """An end whose reason is known."""

    def __init__(self, reason: Reason, message: str, culprit: str | None = None, stack: str = "") -> None:
        super().__init__(message)
        self.reason = reason
        self.culprit = culprit
        self.stack = stack


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and bool(_OUT_OF_MEMORY.search(str(error)))


def is_device_fault(error: BaseException) -> bool:
    """Whether the card itself has failed."""
    return isinstance(error, RuntimeError) and bool(_DEVICE_FAULT.search(str(error)))


def outcome_of(process: str, error: BaseException, otherwise: Reason) -> Outcome:
    """`otherwise` is the reason for an exception of no known kind."""
    from hetpipe.devices import UnusableDevice  # the commands that raise Failure must work without torch

    reason, culprit, message, trace = otherwise, None, str(error), ""
    if isinstance(error, Failure):
        reason, culprit, trace = error.reason, error.culprit, error.stack
    elif isinstance(error, HetPipeError):
        reason = "UnusableDevice" if isinstance(error, UnusableDevice) else "Refused"
    else:
        message, trace = f"{type(error).__name__}: {error}", _traceback(error)
        if is_out_of_memory(error):
            reason = "OutOfMemory"
        elif is_device_fault(error):
            reason = "UnusableDevice"
    return Outcome(process=process, reason=reason, message=message, traceback=trace, culprit=culprit, time=time.time())


def _traceback(error: BaseException) -> str:
    """Starts at the last of HetPipe's own leading frames."""
    package = str(Path(__file__).parent)
    frames = error.__traceback__
    while frames and frames.tb_next and frames.tb_next.tb_frame.f_code.co_filename.startswith(package):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))
