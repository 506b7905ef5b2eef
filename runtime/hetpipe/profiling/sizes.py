"""Turns what was measured into the profile's layers: their weights, and the bytes that they keep and send."""

import math
from collections.abc import Mapping, Sequence

from hetpipe.profiling.layered import LayeredModel
from hetpipe.profiling.walk import LayerCost, scaled
from hetpipe.splitting.graph import Graph
from hetpipe.stage.weights import master_dtype
from hetpipe_core.formats.profile import Layer, Tie


class Ownership:
    """Which layer owns each tensor, and which others read it."""

    def __init__(self, model: LayeredModel, graph: Graph) -> None:
        count = len(model.layers.names)
        self.reads = [graph.segment(layer, layer, model.device).reads for layer in range(count)]
        # A table that is in no state_dict counts for the first layer that reads it.
        first_readers = {name: layer for layer in reversed(range(count)) for name in self.reads[layer]}
        self.owned: list[list[str]] = [[] for _ in range(count)]
        for name in model.tensors.tensors:
            weight = name in model.layers.users or name in model.tensors.keys or name in model.tensors.trainable
            self.owned[model.layers.owner(name) if weight else first_readers.get(name, 0)].append(name)


def find_ties(model: LayeredModel) -> list[Tie]:
    ties = []
    for name in model.tensors.trainable:
        owner = model.layers.owner(name)
        if readers := sorted(model.layers.holders(name) - {owner}):
            ties.append(Tie(size_bytes=model.tensors.placed_bytes([name]), owner=owner, readers=readers))
    return ties


def describe_layers(
    model: LayeredModel, graph: Graph, ownership: Ownership, costs: Sequence[LayerCost], batch_size: int
) -> list[Layer]:
    tensors, names, layers = model.tensors, model.layers.names, []
    master = master_dtype(model.task.model)
    for index, (owned, cost) in enumerate(zip(ownership.owned, costs, strict=True)):
        trainable = [tensors.trainable[name] for name in owned if name in tensors.trainable]
        borrowed = set(ownership.reads[index]) - set(owned) - tensors.trainable.keys()
        stored = {size: footprint.stored for size, footprint in cost.footprints.items()}
        peak = {size: footprint.peak for size, footprint in cost.footprints.items()}
        samples = max(cost.traffic)
        traffic = cost.traffic[samples]
        layer = Layer(
            name=names[index],
            inputs=[names[source] for source in graph.sources(index)],
            parameter_bytes=tensors.placed_bytes(owned),
            trainable_values=sum(weight.numel() for weight in trainable),
            trainable_shapes=[list(weight.shape) for weight in trainable],
            borrowed_bytes=tensors.placed_bytes(borrowed),
            source_bytes=tensors.source_bytes(owned),
            mapped_bytes=tensors.mapped_bytes(owned),
            narrow_bytes=sum(weight.nbytes for weight in trainable if weight.dtype != master),
            narrow_values=sum(weight.numel() for weight in trainable if weight.dtype != master),
            original_bytes=tensors.original_bytes(owned),
            output_bytes=math.ceil(traffic.made / samples),
            cut_bytes=math.ceil(traffic.crossing / samples),
            tied_bytes=traffic.fixed,
            stored_bytes=math.ceil(scaled(stored, batch_size) / batch_size),
            fixed_stored_bytes=_fixed(stored, batch_size),
            peak_bytes=math.ceil(max(scaled(peak, batch_size), scaled(stored, batch_size)) / batch_size),
            fixed_peak_bytes=_fixed(peak, batch_size),
        )
        layers.append(layer)
    return layers


def with_ties_crossing(layers: Sequence[Layer], ties: Sequence[Tie]) -> list[Layer]:
    """For version 1, since release 1 sends a tied weight across every cut between its owner and its last reader."""

    def passing(index: int) -> int:
        return sum(tie.size_bytes for tie in ties if tie.owner <= index < max(tie.readers))

    return [layer.model_copy(update={"tied_bytes": layer.tied_bytes + passing(at)}) for at, layer in enumerate(layers)]


def _fixed(measured: Mapping[int, int], batch_size: int) -> int:
    """Where the line from the smallest size to the job's meets size zero.

    A peak is the largest of several such lines, so this one lies above it at every size between.
    """
    smallest = min(measured)
    if len(measured) == 1:
        return 0
    slope = (scaled(measured, batch_size) - measured[smallest]) / (batch_size - smallest)
    return max(0, round(measured[smallest] - max(0.0, slope) * smallest))
