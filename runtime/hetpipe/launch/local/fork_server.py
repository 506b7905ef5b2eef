"""The process from which all local processes are forked. It has imported torch, and has never touched a GPU."""

import atexit
import contextlib
import multiprocessing
import os
import signal
from functools import cache
from multiprocessing import forkserver, resource_tracker
from multiprocessing.context import ForkServerContext

PRELOAD = ["hetpipe.launch.local.preload"]
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
"""They often reach the launcher's whole process group. The server blocks them, as the job needs it to checkpoint."""


@cache
def fork_context() -> ForkServerContext:
    """The first call starts the server, which makes its imports while the caller goes on."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOAD)
    for start in (_start_resource_tracker, forkserver.ensure_running):  # the first one unblocks signals
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    atexit.register(_stop)
    return context


def _start_resource_tracker() -> None:
    """A job's processes leave their libraries' semaphores for it to remove, which it would report as a leak."""
    before = os.environ.get("PYTHONWARNINGS")
    os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
    try:
        resource_tracker.ensure_running()
    finally:
        if before is None:
            del os.environ["PYTHONWARNINGS"]
        else:
            os.environ["PYTHONWARNINGS"] = before


def _stop() -> None:
    """Left to itself it would outlive the launcher by the second that torch takes to unload."""
    if pid := getattr(getattr(forkserver, "_forkserver", None), "_forkserver_pid", None):
        with contextlib.suppress(ProcessLookupError, ChildProcessError):
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
