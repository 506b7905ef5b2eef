"""Leaves a process's outcome in its container's termination message, where the operator reads it."""

import contextlib
import json
import sys

from hetpipe_core.formats.attempt import TERMINATION_BYTES, TERMINATION_LOG, Outcome

_KEY_ORDER = ("process", "reason", "culprit", "time", "message", "progress", "traceback")
"""In a pod with many containers the message is cut, and the operator reads what is left. So the cause comes first."""


def report(outcome: Outcome) -> None:
    with contextlib.suppress(OSError), open(TERMINATION_LOG, "r+b") as log:
        log.write(abridge(outcome))
        log.truncate()
    print(f"{outcome.traceback}{outcome.process}: {outcome.reason}. {outcome.message}", file=sys.stderr, flush=True)


def abridge(outcome: Outcome) -> bytes:
    """The outcome as JSON that fits a termination message: the start of its message and the end of its traceback."""
    room = TERMINATION_BYTES
    while len(text := _encode(outcome)) > TERMINATION_BYTES and room > 1:
        room = room * 7 // 8
        progress = outcome.progress
        if progress is not None and room < 400:
            progress = progress.model_copy(update={"metrics": {}, "warnings": []}) if room > 50 else None
        shorter = {"message": outcome.message[:room], "traceback": outcome.traceback[-room:], "progress": progress}
        outcome = outcome.model_copy(update=shorter)
    return text


def _encode(outcome: Outcome) -> bytes:
    fields = outcome.model_dump(mode="json", exclude_defaults=True)
    ordered = {key: fields[key] for key in _KEY_ORDER if key in fields} | fields
    return json.dumps(ordered, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")
