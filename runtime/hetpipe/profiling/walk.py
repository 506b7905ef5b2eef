"""Takes batches of several sizes through the model, one layer at a time, and measures each kind of layer once."""

from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Literal

from torch import Tensor

from hetpipe.failures import is_out_of_memory
from hetpipe.profiling.layered import LayeredModel, outline, received
from hetpipe.profiling.passes import Footprint, LayerInput, Seconds, Trial
from hetpipe.profiling.times import BUDGET_SECONDS, SLOW_SECONDS, median_seconds
from hetpipe.splitting.graph import Traffic
from hetpipe_core.api.job import JobSpec

CPU_PASS_SECONDS = 10
CPU_PASS_BYTES = 3 * 2**30
"""On the CPU a larger batch is left out, and scaled from the smaller ones, if one pass of it would exceed either."""
SECOND_SIZE_SECONDS = 30
"""The second size may take longer, since only two sizes tell what does not grow with the batch."""

Use = Literal["time", "memory"]
Arrivals = dict[Use, dict[int, LayerInput]]
Kept = dict[Use, dict[int, tuple[bool, ...]]]


@dataclass(frozen=True)
class LayerCost:
    """Each mapping is by batch size, and has the sizes that could be measured."""

    seconds: dict[int, Seconds]
    footprints: dict[int, Footprint]
    traffic: dict[int, Traffic]
    estimated: bool
    """Whether any of its times comes from sampled products."""


class Walk:
    """`batches` are by size. Without any for memory, those for time serve for both."""

    def __init__(self, model: LayeredModel, spec: JobSpec, batches: Mapping[Use, Mapping[int, Any]]) -> None:
        self._model, self._spec = model, spec
        self.first: Arrivals = {use: self._arrivals(by_size) for use, by_size in batches.items()}
        self.graph = self.first["time"][spec.batch_size].graph
        self.signatures = [self.graph.signature(layer) for layer in range(len(model.layers.names))]

    def measure(self) -> list[LayerCost]:
        arrivals, costs = self.first, []
        known: dict[Hashable, tuple[LayerCost, Kept]] = {}
        loaded, loaded_arrivals = -1, arrivals
        with ExitStack() as visit:
            for layer, signature in enumerate(self.signatures):
                kind = signature, _shapes(arrivals), _roles(arrivals)
                stands_in = loaded >= 0 and kind[:2] == (self.signatures[loaded], _shapes(loaded_arrivals))
                if kind not in known and stands_in:
                    # Often the first block alone needs no gradient for its input. Its weights serve the second too.
                    cost, leaving = self._measure(loaded, _with_roles(loaded_arrivals, arrivals))
                    known[kind] = cost, _kept(leaving)
                if kind in known:
                    cost, kept = known[kind]
                    arrivals = self._skip(layer, arrivals, kept)
                    costs.append(replace(cost, traffic=_traffic(layer, arrivals)))
                    continue
                visit.close()
                loaded, loaded_arrivals = layer, arrivals
                reads = self._reads(layer, arrivals)
                visit.enter_context(self._model.tensors.visiting(reads, self._model.device, rough=True))
                cost, arrivals = self._measure(layer, arrivals)
                known[kind] = cost, _kept(arrivals)
                costs.append(cost)
        return costs

    def _skip(self, layer: int, arrivals: Arrivals, kept: Kept) -> Arrivals:
        """What leaves a layer like one that was measured. It has the right shapes, and noise for values."""
        splitter, device = self._model.splitter, self._model.device
        assert splitter is not None

        def past(arrival: LayerInput, flags: tuple[bool, ...]) -> LayerInput:
            inputs = received(splitter.skip(arrival.graph, layer, arrival.inputs, device))
            # The last of some alike blocks may pass on fewer values.
            return arrival._replace(inputs=inputs, kept=flags if len(flags) == len(inputs) else ())

        return {use: {size: past(arrivals[use][size], kept[use][size]) for size in kept[use]} for use in kept}

    def _arrivals(self, batches: Mapping[int, Any]) -> dict[int, LayerInput]:
        found = {}
        for size, batch in sorted(batches.items(), reverse=True):  # the job's own size first, as on a stage
            try:
                graph = self._model.graph(batch, self._spec.precision)
                found[size] = LayerInput(graph, batch, graph.inputs(batch, self._model.device))
            except Exception:
                if size == self._spec.batch_size:
                    raise
        return dict(sorted(found.items()))

    def _reads(self, layer: int, arrivals: Arrivals) -> list[str]:
        graphs = {id(each.graph): each.graph for by_size in arrivals.values() for each in by_size.values()}
        segments = (graph.segment(layer, layer, self._model.device) for graph in graphs.values())
        return [name for segment in segments for name in segment.reads]

    def _measure(self, layer: int, arrivals: Arrivals) -> tuple[LayerCost, Arrivals]:
        trials = {use: self._trials(layer, by_size) for use, by_size in arrivals.items()}
        passes = {use: self._footprints(by_size) for use, by_size in trials.items()}
        seconds = {size: footprint.seconds for size, (footprint, _) in passes["time"].items()}
        on_card = self._model.device.type != "cpu"
        quick = {size: trials["time"][size] for size, pair in seconds.items() if on_card or sum(pair) < SLOW_SECONDS}
        seconds |= self._timed(quick)
        footprints = {size: footprint for size, (footprint, _) in passes.get("memory", passes["time"]).items()}
        leaving = {use: {size: arrival for size, (_, arrival) in found.items()} for use, found in passes.items()}
        return LayerCost(seconds, footprints, _traffic(layer, leaving), estimated=len(quick) < len(seconds)), leaving

    def _timed(self, trials: dict[int, Trial]) -> dict[int, Seconds]:
        """A size that only just fitted may not fit again, now that its outputs wait. It keeps its one reading."""
        try:
            return median_seconds(trials, BUDGET_SECONDS / len(set(self.signatures)))
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        return self._timed({size: trial for size, trial in trials.items() if size < max(trials)})

    def _trials(self, layer: int, arrivals: Mapping[int, LayerInput]) -> dict[int, Trial]:
        model = self._model
        return {
            size: Trial(model, self._spec, arrival.graph.segment(layer, layer, model.device), arrival)
            for size, arrival in arrivals.items()
        }

    def _footprints(self, trials: Mapping[int, Trial]) -> dict[int, tuple[Footprint, LayerInput]]:
        """From the smallest size up, for as long as the sizes fit the device and the budget."""
        found: dict[int, tuple[Footprint, LayerInput]] = {}
        for size, trial in trials.items():
            if found and not self._affordable(size, {done: footprint for done, (footprint, _) in found.items()}):
                break
            try:
                found[size] = trial.measured()
            except Exception as error:
                if is_out_of_memory(error) and found:
                    break
                # A model may fail on a small size alone, as batch norm does on one sample.
                if is_out_of_memory(error) or size == max(trials):
                    raise
        return found

    def _affordable(self, size: int, smaller: Mapping[int, Footprint]) -> bool:
        if self._model.device.type != "cpu":
            return True
        seconds = scaled({done: footprint.spent for done, footprint in smaller.items()}, size)
        peak = scaled({done: footprint.peak for done, footprint in smaller.items()}, size)
        return seconds <= (CPU_PASS_SECONDS if len(smaller) > 1 else SECOND_SIZE_SECONDS) and peak <= CPU_PASS_BYTES


def scaled(measured: Mapping[int, float], size: int) -> float:
    """The value at this batch size: measured, or else on the line through the two largest sizes that were."""
    if size in measured:
        return measured[size]
    *smaller, largest = sorted(measured)
    slope = measured[largest] / largest
    if smaller:
        rise = (measured[largest] - measured[smaller[-1]]) / (largest - smaller[-1])
        slope = min(slope, max(0.0, rise))
    return max(0.0, measured[largest] + slope * (size - largest))


def _traffic(layer: int, leaving: Arrivals) -> dict[int, Traffic]:
    return {
        size: each.graph.traffic(layer, each.inputs) for size, each in leaving.get("memory", leaving["time"]).items()
    }


def _shapes(arrivals: Arrivals) -> Hashable:
    return tuple((use, size, outline(each.inputs)) for use in arrivals for size, each in arrivals[use].items())


def _roles(arrivals: Arrivals) -> Hashable:
    """Which inputs need gradients, and which are kept already."""
    found = (each for by_size in arrivals.values() for each in by_size.values())
    return tuple((tuple(map(_needs_gradient, each.inputs)), each.kept) for each in found)


def _with_roles(arrivals: Arrivals, like: Arrivals) -> Arrivals:
    def one(arrival: LayerInput, other: LayerInput) -> LayerInput:
        inputs = [
            value.detach().requires_grad_(_needs_gradient(model)) if isinstance(value, Tensor) else value
            for value, model in zip(arrival.inputs, other.inputs, strict=True)
        ]
        return arrival._replace(inputs=inputs, kept=other.kept)

    return {use: {size: one(each, like[use][size]) for size, each in arrivals[use].items()} for use in arrivals}


def _kept(arrivals: Arrivals) -> Kept:
    return {use: {size: each.kept for size, each in by_size.items()} for use, by_size in arrivals.items()}


def _needs_gradient(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad
