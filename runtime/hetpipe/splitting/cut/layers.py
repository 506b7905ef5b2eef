"""A model's layers, defined by the weights that they use so that every graph of the model can be cut alike."""

from itertools import pairwise

from torch import Tensor

from hetpipe.splitting.cut.liveness import Flow, traced_bytes
from hetpipe.splitting.export.trace import module_path
from hetpipe.splitting.layer_map import LayerMap, numbered, shared_length
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.weights.model_tensors import ModelTensors

FINEST_SHARE = 1 / 8
"""A wide cut, such as one inside a residual block, is offered only if a layer would otherwise exceed this share."""


def find_layers(flow: Flow, tensors: ModelTensors) -> LayerMap:
    weights = {name: uses for name, uses in flow.uses.items() if name in tensors.keys or name in flow.written}
    anchors = sorted({position for uses in weights.values() for position in uses if position < flow.end})
    matrices = {position for name, uses in weights.items() if tensors.tensors[name].dim() > 1 for position in uses}
    offers = {
        index: position
        for index, (before, after) in enumerate(pairwise(anchors), start=1)
        if (position := _best_position(flow, before + 1, after)) is not None
    }
    widths = {index: _width(flow, position) for index, position in offers.items()}
    starts = _narrow(widths, len(anchors))
    if matrices:
        starts = _without_slivers(starts, widths, [position in matrices for position in anchors])
    cuts = [offers[index] for index in starts]
    paths = [
        [module_path(flow.trace.steps[at]) for at in anchors[a:b]] for a, b in pairwise([0, *starts, len(anchors)])
    ]
    users = {name: [sum(cut <= position for cut in cuts) for position in uses] for name, uses in weights.items()}
    return LayerMap(_names(paths), users, frozenset(flow.written))


def place_cuts(flow: Flow, layer_map: LayerMap) -> list[int]:
    """The position at which each layer starts in this graph, and the end. No weight is used before its owner."""
    anchors: list[list[int]] = [[] for _ in layer_map.names]
    for name, uses in flow.uses.items():
        layers = layer_map.users.get(name, [])
        for position, layer in zip(uses, layers if len(layers) == len(uses) else layers[:1], strict=False):
            anchors[layer].append(position)
    latest = [flow.end] * (len(anchors) + 1)
    for layer in reversed(range(len(anchors))):
        latest[layer] = min([latest[layer + 1], *anchors[layer]])
    cuts = [0]
    for layer in range(1, len(anchors)):
        last = latest[layer]
        first = max([cuts[-1], *(position + 1 for position in anchors[layer - 1] if position < last)])
        cut = _best_position(flow, first, last)
        if cut is None:
            cut = next(filter(flow.can_cut, reversed(range(cuts[-1], first))), cuts[-1])
        cuts.append(cut)
    cuts.append(flow.end)
    for name in sorted(flow.written):
        owner = layer_map.owner(name)
        if (
            name not in layer_map.changing
            or not cuts[owner] <= flow.uses[name][0] <= flow.uses[name][-1] < cuts[owner + 1]
        ):
            cause = f"it changes the buffer {name} at different points for different batches or modes"
            raise Unsplittable(cause, "change it in one place for all")
    return cuts


def _width(flow: Flow, position: int) -> int:
    """How many activations cross. Labels and masks, which cross nearly everywhere, do not count."""
    alive = flow.alive[position]
    return sum(node in flow.from_weights and isinstance(node.meta["val"], Tensor) for node in alive)


def _best_position(flow: Flow, first: int, last: int) -> int | None:
    def cost(position: int) -> tuple[int, int, int]:
        return sum(map(traced_bytes, flow.alive[position])), _depth(flow, position), -position

    return min(filter(flow.can_cut, range(first, last + 1)), key=cost, default=None)


def _depth(flow: Flow, position: int) -> int:
    """How many modules a cut here would divide."""
    if not 0 < position < flow.end:
        return 0
    return shared_length(
        *(list(step.meta.get("nn_module_stack", {})) for step in flow.trace.steps[position - 1 : position + 1])
    )


def _narrow(widths: dict[int, int], anchors: int) -> list[int]:
    """The cuts that have no narrower ones close by on both sides."""
    kept = []
    for index, width in widths.items():
        narrower = [other for other, its in widths.items() if its < width] + ([0, anchors] if width > 1 else [])
        before = max((other for other in narrower if other < index), default=None)
        after = min((other for other in narrower if other > index), default=None)
        if before is None or after is None or after - before > anchors * FINEST_SHARE:
            kept.append(index)
    return kept


def _without_slivers(starts: list[int], widths: dict[int, int], substantial: list[bool]) -> list[int]:
    """A norm or a bias is too little for a layer. It loses the wider of its two cuts, or else the one before it."""
    kept: list[int] = []
    for start in [*starts, len(substantial)]:
        if any(substantial[kept[-1] if kept else 0 : start]):
            kept.append(start)
        elif kept and widths.get(start, 0) <= widths[kept[-1]]:
            kept[-1] = start
    return kept[:-1]


def _names(paths: list[list[str]]) -> list[str]:
    names = []
    for index, own in enumerate(paths):
        first, last = (own[0].split("."), own[-1].split(".")) if own else ([""], [""])
        shared = shared_length(first, last)
        neighbours = [path for other in paths[max(index - 1, 0) : index + 2] if other is not own for path in other]
        name = ".".join(first[:shared])
        if first != last and (not name or any(f"{path}.".startswith(f"{name}.") for path in neighbours)):
            name = "..".join(filter(None, [".".join(first), ".".join(last[shared:])]))
        names.append(name or "model")
    return numbered(names)
