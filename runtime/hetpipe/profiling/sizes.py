"""Each layer's weights, and the bytes that it keeps and sends."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from hetpipe.profiling.passes import Trial, received
from hetpipe.profiling.subjects import Subject
from hetpipe.splitting.cut.layers import LayerMap
from hetpipe.splitting.cut.segments import CutGraph
from hetpipe_core.api.job import Precision
from hetpipe_core.formats.profile import Layer


def layer_sizes(
    subject: Subject, layout: LayerMap, samples: int, precision: Precision, device: torch.device
) -> list[Layer]:
    inventory, inputs = subject.inventory, subject.inputs
    owners = {name: layout.owner(name) for name in inventory.tensors}
    if subject.graph:  # a table that is in no state_dict counts for the first layer that reads it
        first_uses = {name: subject.graph.layer_at(uses[0]) for name, uses in subject.graph.flow.uses.items()}
        owners |= {name: layer for name, layer in first_uses.items() if name not in layout.users}
    layers = []
    for index, name in enumerate(layout.names):
        trial = Trial.of(subject, subject.code(index, index), inputs, precision, device)
        entering = subject.graph.entering(index) if subject.graph else []
        tied = [
            inputs[at] for at, node in enumerate(entering) if subject.graph and node in subject.graph.flow.trace.state
        ]
        stored, inputs = _run(trial, [*trial.tensors.values(), *tied])
        del tied
        owned = [tensor for tensor, owner in owners.items() if owner == index]
        borrowed = [tensor for tensor in trial.code.reads if owners[tensor] != index]
        del trial
        made, crossing, fixed = _traffic(subject.graph, index, inputs) if subject.graph else (0, 0, 0)
        layers.append(
            Layer(
                name=name,
                inputs=[layout.names[source] for source in _sources(subject.graph, index)] if subject.graph else [],
                parameter_bytes=_bytes(inventory.tensors[tensor] for tensor in owned),
                trainable_values=sum(inventory.trainable[key].numel() for key in owned if key in inventory.trainable),
                borrowed_bytes=_bytes(inventory.tensors[tensor] for tensor in borrowed),
                output_bytes=-(-made // samples),
                stored_bytes=-(-stored // samples),
                cut_bytes=-(-crossing // samples),
                tied_bytes=fixed,
            )
        )
    return layers


def _run(trial: Trial, weights: list[Tensor]) -> tuple[int, list[Any]]:
    """The bytes that the forward pass keeps for the backward pass, weights aside, and the next layer's inputs."""
    kept: dict[int, torch.UntypedStorage] = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        outputs = received(trial.forward())
    for weight in weights:
        if weight.layout == torch.strided:
            kept.pop(weight.untyped_storage().data_ptr(), None)
    return sum(storage.nbytes() for storage in kept.values()), outputs


def _traffic(graph: CutGraph, layer: int, outputs: list[Any]) -> tuple[int, int, int]:
    """Of the bytes that leave a layer: those it made, all that grow with the batch, and those that do not."""
    if layer == len(graph.cuts) - 2:
        return 0, 0, 0
    values = dict(zip(graph.entering(layer + 1), outputs, strict=True))
    growing = [node for node in values if node in graph.flow.from_batch]
    passed_on = set(graph.entering(layer))
    crossing = _bytes(values[node] for node in growing)
    return _bytes(values[node] for node in growing if node not in passed_on), crossing, _bytes(outputs) - crossing


def _sources(graph: CutGraph, layer: int) -> list[int]:
    steps = graph.flow.trace.steps
    read = {source for step in steps[graph.cuts[layer] : graph.cuts[layer + 1]] for source in step.all_input_nodes}
    earlier = enumerate(steps[: graph.cuts[layer]])
    return sorted(
        {graph.layer_at(at) for at, step in earlier if step in read and isinstance(step.meta.get("val"), Tensor)}
    )


def _bytes(values: Iterable[Any]) -> int:
    return sum(value.numel() * value.element_size() for value in values if isinstance(value, Tensor))
