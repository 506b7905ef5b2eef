"""Repeats passes to time them."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from hetpipe.heap import free_memory_kept
from hetpipe.profiling.passes import Seconds, Trial
from hetpipe_core.api.job import JobSpec

FEWEST_ROUNDS = 3
MOST_ROUNDS = 25
BUDGET_SECONDS = 1.5
"""For the rounds beyond the fewest. All kinds of layer share it, and the whole model has as much again."""
SLOW_SECONDS = 1.0
"""On the CPU, a pass that would take longer is not run in full."""
REST_SECONDS = 0.02
"""An emulated device sleeps before each pass, and a core that has been idle computes more slowly."""
RESTED_BUDGET_SECONDS = 4
MOST_RESTED_ROUNDS = 16

Key = TypeVar("Key")


def rest_of(spec: JobSpec) -> float:
    return REST_SECONDS if spec.devices.kind == "emulated" else 0.0


def median_seconds(trials: Mapping[int, Trial], budget: float) -> dict[int, Seconds]:
    laps = laps_of({size: trial.timed for size, trial in trials.items()}, budget, MOST_ROUNDS)
    return {size: typical(found, np.median) for size, found in laps.items()}


def typical(laps: list[Seconds], average: Callable[..., np.ndarray]) -> Seconds:
    forward, backward = average(laps, axis=0)
    return float(forward), float(backward)


@free_memory_kept()
def laps_of(runs: Mapping[Key, Callable[[], Seconds]], budget: float, most_rounds: int) -> dict[Key, list[Seconds]]:
    """Every round visits all runs, so that a slow moment of the machine shifts no ratio between them.

    The first round fills the caches, and does not count.
    """
    laps: dict[Key, list[Seconds]] = {key: [] for key in runs}
    spent = 0.0
    for done in range(min(most_rounds, MOST_ROUNDS) + 1):
        if done > FEWEST_ROUNDS and spent > budget:
            break
        for key, run in runs.items():
            laps[key].append(run())
            spent += sum(laps[key][-1])
    return {key: found[1:] for key, found in laps.items()}
