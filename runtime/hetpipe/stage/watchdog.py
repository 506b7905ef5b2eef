"""Ends a stage that should work and does not. Its heartbeat comes from another thread, and would go on for ever."""

import sys
import threading
import time
import traceback
from pathlib import Path

from hetpipe.data.loaders import loader_stacks
from hetpipe.failures import Failure
from hetpipe.splitting.refusal import describe_line, is_installed, is_model_code
from hetpipe.stage.timeline import Timeline

STALL_SECONDS = 600
_TICK_SECONDS = 0.25
_PACKAGE = Path(__file__).parents[1]


def watch_forever(name: str, timeline: Timeline, limit: int | None) -> None:
    """Time is counted in ticks, so that a process that was frozen as a whole does not blame its code on waking."""
    limit, seen, stalled = limit or STALL_SECONDS, None, 0.0
    while True:
        time.sleep(_TICK_SECONDS)
        work = timeline.work
        seen, stalled = work, stalled + _TICK_SECONDS if work is not None and work is seen else 0.0
        allowed = max(limit, STALL_SECONDS) if work and work[0] == "restore" else limit  # it is no single pass
        if work is not None and stalled >= allowed:
            raise _stalled(name, work[0], allowed)


def _stalled(name: str, work: str, limit: int) -> Failure:
    frames = traceback.extract_stack(sys._current_frames()[threading.main_thread().ident or 0])
    ours = [at for at, frame in enumerate(frames) if Path(frame.filename).is_relative_to(_PACKAGE / "stage")]
    frames = traceback.StackSummary.from_list(frames[max(ours, default=0) :])
    code = [frame for frame in frames if is_model_code(frame.filename) and _PACKAGE not in Path(frame.filename).parents]
    lines = [frame for frame in code if not is_installed(frame.filename)] or code
    where = f", at {describe_line(lines[-1].filename, lines[-1].lineno)}" if lines else ""
    doing = "loading a minibatch" if work == "load" else f"its {work} step"
    message = f"{name} was stuck in {doing} for {limit} s (spec.stallSeconds){where}"
    stack = f"Stack (most recent call last):\n{''.join(frames.format())}{loader_stacks() if work == 'load' else ''}"
    return Failure("Silent", message, name, f"{stack}{message}\n")
