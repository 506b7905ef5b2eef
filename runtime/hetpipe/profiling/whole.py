"""Runs all layers together, where the model's size allows: to correct their times, and to try the task's own code."""

from collections.abc import Mapping, Sequence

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

Times = dict[int, list[Seconds]]
"""By batch size, each layer's."""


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


def run_whole(
    model: LayeredModel, spec: JobSpec, arrivals: Mapping[int, LayerInput], seconds: Times
) -> tuple[Times, str | None]:
    """Returns the layers' corrected times, and why the task's own code fails on this card, if it does."""
    if not arrivals:
        return seconds, None
    try:
        with model.tensors.visiting(model.tensors.slots, model.device, rough=True):
            corrected = _corrected(model, spec, arrivals, seconds)
            on_card = model.device.type != "cpu" and model.splitter is not None
            return corrected, own_code_error(model, spec, arrivals[min(arrivals)]) if on_card else None
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    return seconds, None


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


def _corrected(model: LayeredModel, spec: JobSpec, arrivals: Mapping[int, LayerInput], seconds: Times) -> Times:
    """A layer on its own pays for a call that a stage makes once, and finds its data in the cache. So the layers'
    times are scaled to add up to that of the whole model. Larger batches take the factor of the largest that ran."""
    last, emulated = len(model.layers.names) - 1, spec.devices.kind == "emulated"
    if last == 0 and not emulated:
        return seconds
    trials = {
        size: Trial(model, spec, arrival.graph.segment(0, last, model.device), arrival)
        for size, arrival in arrivals.items()
    }
    totals = times.rested_seconds(trials) if emulated else times.median_seconds(trials, times.BUDGET_SECONDS)
    factors = {size: total / np.maximum(np.sum(seconds[size], axis=0), 1e-12) for size, total in totals.items()}
    corrected = {}
    for size, layers in seconds.items():
        pairs = np.array(layers) * factors.get(size, factors[max(factors)])
        corrected[size] = [(float(forward), float(backward)) for forward, backward in pairs]
    return corrected
