"""Runs all layers together, where the model's size allows: to correct their times, to see what a cut
costs and how steady the device is, and to try the task's own code."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from hetpipe.failures import is_out_of_memory
from hetpipe.profiling import times
from hetpipe.profiling.layered import LayeredModel
from hetpipe.profiling.passes import LayerInput, Seconds, Trial
from hetpipe.profiling.walk import LayerCost, scaled
from hetpipe_core.api.job import JobSpec

CPU_WEIGHT_BYTES = 256 * 2**20
CPU_ACTIVATION_BYTES = 2**30
CPU_SECONDS = 2.0
CARD_SHARE = 0.7
"""Of a card's free memory. A model that needs more is no candidate for a one-stage worker."""
TRIED_STAGES = 4
_MEDIAN_STEP = 0.954
"""The median distance between two draws from a normal distribution, in standard deviations."""

Times = dict[int, list[Seconds]]
"""By batch size, each layer's."""


class WholeRun(NamedTuple):
    """The layers' corrected times, and the fields of `CardProfile` with these names."""

    seconds: Times
    cut_seconds: float = 0.0
    cut_factor: float = 1.0
    jitter: float = 0.0
    whole_error: str | None = None


def sizes_that_fit(model: LayeredModel, costs: Sequence[LayerCost], seconds: Times) -> list[int]:
    """The batch sizes at which the whole model may be run."""

    def activations(size: int) -> float:
        stored = [scaled({at: found.stored for at, found in cost.footprints.items()}, size) for cost in costs]
        peaks = [scaled({at: found.peak for at, found in cost.footprints.items()}, size) for cost in costs]
        return sum(stored) + max(peak - kept for peak, kept in zip(peaks, stored, strict=True))

    if model.device.type == "cuda":
        torch.cuda.empty_cache()
        room = CARD_SHARE * torch.cuda.mem_get_info(model.device)[0] - model.weight_bytes()
        return [size for size in seconds if activations(size) <= room]
    if model.weight_bytes() > CPU_WEIGHT_BYTES:
        return []
    quick = [size for size, layers in seconds.items() if sum(map(sum, layers)) <= CPU_SECONDS]
    return [size for size in quick if activations(size) <= CPU_ACTIVATION_BYTES]


def run_whole(model: LayeredModel, spec: JobSpec, arrivals: Mapping[int, LayerInput], seconds: Times) -> WholeRun:
    if not arrivals:
        return WholeRun(seconds)
    try:
        with model.tensors.visiting(model.tensors.slots, model.device, rough=True):
            run = _timed(model, spec, arrivals, seconds)
            on_card = model.device.type != "cpu" and model.splitter is not None
            return run._replace(whole_error=own_code_error(model, spec, arrivals[min(arrivals)])) if on_card else run
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    return WholeRun(seconds)


def own_code_error(model: LayeredModel, spec: JobSpec, arrival: LayerInput) -> str | None:
    """A cut model may run where its own code does not, since export moves the tensors that it makes to the card."""
    whole = model.whole()
    graph = whole.graph(arrival.batch, spec.precision)
    try:
        Trial(whole, spec, graph.segment(0, 0, model.device), LayerInput(graph, arrival.batch, [arrival.batch])).timed()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return f"{type(error).__name__}: {error}".partition("\n")[0][:300]
    return None


def _timed(model: LayeredModel, spec: JobSpec, arrivals: Mapping[int, LayerInput], seconds: Times) -> WholeRun:
    last, largest, rest = len(model.layers.names) - 1, max(arrivals), times.rest_of(spec)
    average: Callable[..., np.ndarray] = np.mean if rest else np.median
    runs: dict[tuple[int, int | None], Callable[[], Seconds]] = {}  # by size, and by stage if the model is cut
    for size, arrival in arrivals.items():
        trial = Trial(model, spec, arrival.graph.segment(0, last, model.device), arrival)
        runs[size, None] = partial(trial.timed_as_a_stage, rest, is_last=True)
    count = min(last + 1, TRIED_STAGES)
    spans = list(pairwise((last + 1) * stage // count for stage in range(count + 1))) if last else []
    stages = _stages(model, spec, arrivals[largest], spans)
    for stage, trial in enumerate(stages):
        runs[largest, stage] = partial(trial.timed_as_a_stage, rest, is_last=trial is stages[-1])
    if rest:
        laps = times.laps_of(runs, times.RESTED_BUDGET_SECONDS, times.MOST_RESTED_ROUNDS)
    else:
        laps = times.laps_of(runs, times.BUDGET_SECONDS, times.MOST_ROUNDS)

    corrected = _corrected(seconds, {size: times.typical(laps[size, None], average) for size in arrivals})
    in_the_whole = [sum(map(sum, corrected[largest][first:end])) for first, end in spans]
    as_stages = [sum(times.typical(laps[largest, stage], average)) for stage in range(len(spans))]
    return WholeRun(corrected, *cost_of_cuts(in_the_whole, as_stages), jitter_of(np.sum(laps[largest, None], axis=1)))


def cost_of_cuts(in_the_whole: Sequence[float], as_stages: Sequence[float]) -> tuple[float, float]:
    """`cut_seconds` and `cut_factor`, from the times of some runs of layers in the whole model and on their own.

    The lightest stage shows the fixed cost, of which the whole model pays one too. The factor covers the rest.
    """
    whole, cut, stages = sum(in_the_whole), sum(as_stages), len(as_stages)
    if cut <= whole:
        return 0.0, 1.0
    light, its_stage = min(zip(in_the_whole, as_stages, strict=True))
    excess = (its_stage - light) * whole / max(whole - light, 1e-12)
    fixed = min(max(excess, 0.0), (cut - whole) / (stages - 1), whole / 2)
    return fixed, min(max((cut - stages * fixed) / max(whole - fixed, 1e-12), 1.0), 100.0)


def _stages(model: LayeredModel, spec: JobSpec, arrival: LayerInput, spans: list[tuple[int, int]]) -> list[Trial]:
    """The model as a short pipeline."""
    trials = []
    for first, end in spans:
        trials.append(Trial(model, spec, arrival.graph.segment(first, end - 1, model.device), arrival))
        if end < len(model.layers.names):
            arrival = trials[-1].leaving()
    return trials


def jitter_of(laps: np.ndarray) -> float:
    """From the steps between neighbouring laps, so that neither a slow drift nor one stray lap counts."""
    deviation = np.median(np.abs(np.diff(laps))) / _MEDIAN_STEP
    return round(min(float(deviation / max(np.mean(laps), 1e-12)), 1.0), 3)


def _corrected(seconds: Times, totals: Mapping[int, Seconds]) -> Times:
    """A layer on its own pays for a call that a stage makes once, and finds its data in the cache. So the layers'
    times are scaled to add up to that of the whole model. Larger batches take the factor of the largest that ran."""
    factors = {size: total / np.maximum(np.sum(seconds[size], axis=0), 1e-12) for size, total in totals.items()}
    corrected = {}
    for size, layers in seconds.items():
        pairs = np.array(layers) * factors.get(size, factors[max(factors)])
        corrected[size] = [(float(forward), float(backward)) for forward, backward in pairs]
    return corrected
