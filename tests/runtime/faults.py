"""Injects faults into real jobs, for the tests and for benchmarks/faults.py."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hetpipe.checkpoint.reader import list_checkpoints
from hetpipe_core.formats.attempt import Outcome
from tests.runtime.harness import launch

MOMENTS = ("start-up", "training", "checkpoint", "after a checkpoint")


@dataclass
class Struck:
    outcome: Outcome
    seconds: float
    """From the fault until the job had ended."""
    peers_seconds: float | None
    """Until all the other processes had ended by themselves, if they had all joined."""


def strike(spec, plan, out, victim, number, moment, delay):
    """Send a signal to one process, `delay` seconds into a moment. None if the job ends before that."""
    before = list_checkpoints(Path(out))
    with launch(spec, plan, out) as attempt:
        reached = {
            "start-up": lambda: True,
            "training": lambda: attempt.progress.samples_per_second is not None,
            "checkpoint": lambda: attempt.progress.training and any(Path(out, "checkpoints").glob(".partial-*")),
            "after a checkpoint": lambda: list_checkpoints(Path(out)) != before,
        }[moment]
        while not reached():
            if attempt.poll(0.001):
                return None
        time.sleep(delay)
        if attempt.poll(0) or attempt.outcomes:
            return None
        joined = attempt.progress.training
        os.kill(attempt.children[victim].process.pid, number)
        began = time.monotonic()
        outcome = attempt.wait()
        seconds = time.monotonic() - began
        peers = [child.process for name, child in attempt.children.items() if name != victim and joined]
        for process in peers:
            process.join(60)
            assert process.exitcode is not None, "a process hangs after the job has ended"
        return Struck(outcome, seconds, time.monotonic() - began if joined else None)


def check_blame(struck, victim, number):
    outcome = struck.outcome
    if number == signal.SIGKILL:
        assert (outcome.reason, outcome.message) == ("Crashed", f"{victim} was killed by SIGKILL"), outcome
    else:
        assert (outcome.reason, outcome.culprit) == ("Silent", victim), outcome


@contextmanager
def small_disk(folder, mebibytes):
    """A file system of its own at `folder`, or None where this user may not mount one."""
    folder.mkdir(parents=True, exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", f"size={mebibytes}m", "tmpfs", str(folder)]
    if subprocess.run(mount, capture_output=True, check=False).returncode:
        yield None
        return
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", str(folder)], check=True)


def fill(disk, spare_bytes):
    free = os.statvfs(disk)
    ballast = disk / "ballast"
    ballast.write_bytes(bytes(max(0, free.f_bavail * free.f_frsize - spare_bytes)))
    return ballast
