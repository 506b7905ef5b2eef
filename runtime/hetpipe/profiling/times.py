"""Each layer's forward and backward time."""

import functools
import time
from collections.abc import Callable, Mapping

import numpy as np
import torch

from hetpipe.heap import free_memory_kept
from hetpipe.profiling.passes import Trial
from hetpipe.profiling.subjects import Code, Subject
from hetpipe_core.api.job import Precision

Times = list[tuple[float, float]]

FEWEST_ROUNDS = 3
MOST_ROUNDS = 25
BUDGET_SECONDS = 1.5


def layer_times(subjects: Mapping[int, Subject], precision: Precision, device: torch.device) -> dict[int, Times]:
    """By batch size."""
    return (_cpu_times if device.type == "cpu" else card_times)(subjects, precision, device)


def card_times(subjects: Mapping[int, Subject], precision: Precision, device: torch.device) -> dict[int, Times]:
    """A size that does not fit the card is left out, unless none fits."""
    times = {}
    for size, subject in subjects.items():
        try:
            times[size] = _one_by_one(subject, precision, device)
        except torch.OutOfMemoryError:
            if not times and size == min(subjects):
                raise
    return times


def _one_by_one(subject: Subject, precision: Precision, device: torch.device) -> Times:
    times, inputs = [], subject.inputs
    for layer in range(subject.layer_count):
        trial = Trial.of(subject, subject.code(layer, layer), inputs, precision, device)
        inputs = trial.timed()[1]  # the first run also picks kernels and fills the allocator's cache
        affordable = BUDGET_SECONDS / subject.layer_count / sum(trial.timed()[0])
        repeats = int(np.clip(affordable, FEWEST_ROUNDS, MOST_ROUNDS))
        times.append(np.median([trial.timed()[0] for _ in range(repeats)], axis=0))
        del trial
    return [(float(forward), float(backward)) for forward, backward in times]


@free_memory_kept()
def _cpu_times(subjects: Mapping[int, Subject], precision: Precision, device: torch.device) -> dict[int, Times]:
    """Every round visits all sizes and layers, so that a slow moment of the machine shifts no ratio between them.

    A layer on its own pays for a call that a stage makes once, and finds its data in the cache. So the layers'
    times are scaled to add up to that of the whole model.
    """
    codes = {size: functools.cache(subject.code) for size, subject in subjects.items()}
    rounds: list[dict[int, Times]] = []
    deadline = time.thread_time() + BUDGET_SECONDS
    while len(rounds) <= FEWEST_ROUNDS or (len(rounds) <= MOST_ROUNDS and time.thread_time() < deadline):
        rounds.append({size: _round(subjects[size], codes[size], precision, device) for size in subjects})
    times = {}
    for size in subjects:
        medians = np.median([each[size] for each in rounds[1:]], axis=0)
        layers, whole = medians[:-1], medians[-1]
        scaled = layers * whole / np.maximum(layers.sum(axis=0), 1e-12)
        times[size] = [(float(forward), float(backward)) for forward, backward in scaled]
    return times


def _round(subject: Subject, code: Callable[[int, int], Code], precision: Precision, device: torch.device) -> Times:
    """The times of each layer, and last those of the whole model."""
    times, inputs = [], subject.inputs
    for layer in range(subject.layer_count):
        seconds, inputs = Trial.of(subject, code(layer, layer), inputs, precision, device).timed()
        times.append(seconds)
    if subject.layer_count == 1:
        return times * 2
    whole = Trial.of(subject, code(0, subject.layer_count - 1), subject.inputs, precision, device)
    return [*times, whole.timed()[0]]
