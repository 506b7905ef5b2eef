"""Repeats passes to time them."""

import time
from collections.abc import Mapping
from statistics import fmean

import numpy as np

from hetpipe.heap import free_memory_kept
from hetpipe.profiling.passes import Seconds, Trial

FEWEST_ROUNDS = 3
MOST_ROUNDS = 25
BUDGET_SECONDS = 1.5
"""For the rounds beyond the fewest. All kinds of layer share it, and the whole model has as much again."""
SLOW_SECONDS = 1.0
"""On the CPU, a pass that would take longer is not run in full."""
REST_SECONDS = 0.02
RESTED_BUDGET_SECONDS = 6


def median_seconds(trials: Mapping[int, Trial], budget: float) -> dict[int, Seconds]:
    """Every round visits all batch sizes, so that a slow moment of the machine shifts no ratio between them."""
    rounds = _rounds(trials, budget, rest=0.0)
    medians = {size: np.median(laps, axis=0) for size, laps in rounds.items()}
    return {size: (float(forward), float(backward)) for size, (forward, backward) in medians.items()}


def rested_seconds(trials: Mapping[int, Trial]) -> dict[int, Seconds]:
    """Mean times with a rest before each pass, as an emulated device takes between its minibatches.

    A core that keeps going idle computes more slowly. On a virtual machine the same pass has taken a third more CPU
    time that way, and a small one suffers most.
    """
    rounds = _rounds(trials, RESTED_BUDGET_SECONDS, REST_SECONDS)
    return {size: (fmean(lap[0] for lap in laps), fmean(lap[1] for lap in laps)) for size, laps in rounds.items()}


@free_memory_kept()
def _rounds(trials: Mapping[int, Trial], budget: float, rest: float) -> dict[int, list[Seconds]]:
    """The first round fills the caches, and does not count."""
    laps: dict[int, list[Seconds]] = {size: [] for size in trials}
    spent = 0.0
    for done in range(MOST_ROUNDS + 1):
        if done > FEWEST_ROUNDS and spent > budget:
            break
        for size, trial in trials.items():
            if rest:
                time.sleep(rest)
            laps[size].append(trial.timed())
            spent += rest + sum(laps[size][-1])
    return {size: found[1:] for size, found in laps.items()}
