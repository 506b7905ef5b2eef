"""An emulated device sleeps between its minibatches, and a core that keeps going idle computes more slowly.

On a virtual machine the same pass has taken a third more CPU time that way, and a small one suffers most. So each batch
size is measured that way.
"""

import time
from collections.abc import Mapping
from statistics import fmean

import torch

from hetpipe.heap import free_memory_kept
from hetpipe.profiling.passes import Trial
from hetpipe.profiling.subjects import Subject
from hetpipe_core.api.job import Precision

REST_SECONDS = 0.02
FEWEST_ROUNDS = 3
MOST_ROUNDS = 30
BUDGET_SECONDS = 6


def rested_seconds(subjects: Mapping[int, Subject], precision: Precision) -> dict[int, float]:
    """By batch size: the mean CPU time of the whole model's forward and backward pass, with a rest before each."""
    codes = {size: subject.code(0, subject.layer_count - 1) for size, subject in subjects.items()}
    times: dict[int, list[float]] = {size: [] for size in subjects}
    deadline = time.monotonic() + BUDGET_SECONDS
    with free_memory_kept():
        for done in range(MOST_ROUNDS + 1):
            if done > FEWEST_ROUNDS and time.monotonic() > deadline:
                break
            for size, subject in subjects.items():
                trial = Trial.of(subject, codes[size], subject.inputs, precision, torch.device("cpu"))
                time.sleep(REST_SECONDS)
                times[size].append(sum(trial.timed()[0]))
    return {size: fmean(laps[1:]) for size, laps in times.items()}
