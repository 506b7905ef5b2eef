"""An emulated device sleeps between its passes, and a core that keeps going idle computes more slowly.

On a virtual machine the same pass has taken a third more CPU time that way, so it is measured that way.
"""

import time

import torch

from hetpipe.profiling.passes import Trial
from hetpipe.profiling.subjects import Subject
from hetpipe.splitting.heap import free_memory_kept
from hetpipe_core.job import Precision

REST_PER_WORK = 3
FEWEST_PASSES = 3
MOST_PASSES = 40
BUDGET_SECONDS = 6


def rested_seconds(subject: Subject, precision: Precision) -> float:
    """The mean CPU time of the whole model's forward and backward pass, with a rest before each."""
    code, times = subject.code(0, subject.layer_count - 1), list[float]()
    deadline = time.monotonic() + BUDGET_SECONDS
    with free_memory_kept():
        while len(times) <= FEWEST_PASSES or (len(times) <= MOST_PASSES and time.monotonic() < deadline):
            time.sleep(REST_PER_WORK * times[-1] if times else 0)
            times.append(sum(Trial.of(subject, code, subject.inputs, precision, torch.device("cpu")).timed()[0]))
    return sum(times[1:]) / len(times[1:])
