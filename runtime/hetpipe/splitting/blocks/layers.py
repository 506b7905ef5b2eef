"""Cuts a dry run into layers, and tells for any later pass which layer a step belongs to."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from hetpipe.splitting.blocks.dry_run import DryRun, Note
from hetpipe.splitting.blocks.modules import Block
from hetpipe.splitting.blocks.tape import END
from hetpipe.splitting.layer_map import LayerMap, numbered, shared_length
from hetpipe.weights.model_tensors import ModelTensors


@dataclass(frozen=True)
class Route:
    """A layer begins with a call of a block, or with a use of a weight outside any block."""

    layers: LayerMap
    visits: dict[str, list[int]]
    """For each such block or weight, the layer of each of its uses in training."""
    _last_owners: dict[Block, int] = field(default_factory=dict, compare=False)
    """A cache: for a block, the latest layer that owns one of its weights."""

    def layer_of(self, label: str, block: Block | None, given: Sequence[str], seen: dict[str, int]) -> int:
        """The earliest layer for a step. `seen` counts the uses so far in this pass, and is brought up to date."""
        if label == END:
            return len(self.layers.names) - 1
        if block is None or (layer := self._last_owners.get(block)) is None:
            layer = max(map(self.layers.owner, given), default=0)
            if block is not None:
                self._last_owners[block] = layer
        for name in _visited(block, given):
            layers, uses = self.visits.get(name, ()), seen.get(name, 0)
            if uses < len(layers) and layers[uses] > layer:
                layer = layers[uses]
            seen[name] = uses + 1
        return layer

    def follow(self, notes: Sequence[Note]) -> list[int]:
        seen: dict[str, int] = {}
        layers = [0]
        for note in notes:
            layers.append(max(layers[-1], self.layer_of(note.label, note.block, note.given, seen)))
        return layers[1:]


def find_route(dry: DryRun, tensors: ModelTensors, whole_blocks: Sequence[Block]) -> Route:
    """`whole_blocks` are the blocks as first chosen. No cut falls inside one, even if it had to be opened."""
    notes = dry.notes
    weights = tensors.keys.keys() | tensors.trainable.keys() | dry.changed
    groups = {index: _group(note, whole_blocks) for index, note in enumerate(notes) if weights & set(note.given)}
    illegal = illegal_cuts(dry, dry.changed)
    starts = [index for index in _group_starts(groups, notes) if index not in illegal]
    starts = _without_slivers([0, *starts], notes, tensors)

    users: dict[str, list[int]] = defaultdict(list)
    visits: dict[str, list[int]] = defaultdict(list)
    names = []
    for layer, (start, end) in enumerate(pairwise([*starts, len(notes)])):
        names.append(_name([group for index, group in groups.items() if start <= index < end]))
        for note in notes[start:end]:
            for name in sorted(note.weights & weights):
                users[name].append(layer)
            for name in _visited(note.block, note.given) if weights & set(note.given) else ():
                visits[name].append(layer)
    neighbour = 0
    for name in filter(weights.__contains__, tensors.tensors):
        # Another batch may use what these samples did not, most likely beside the weight that was registered before.
        neighbour = users.setdefault(name, [neighbour])[0]
    return Route(LayerMap(numbered(names), dict(users), frozenset(dry.changed)), dict(visits))


def illegal_cuts(dry: DryRun, changing: Collection[str]) -> set[int]:
    """The steps before which a cut would change the results."""
    notes = dry.notes
    illegal = {
        index for index in range(1, len(notes)) if notes[0].region != notes[index].region == notes[index - 1].region
    }
    for name in changing:
        uses = [index for index, note in enumerate(notes) if name in note.weights]
        illegal.update(range(uses[0] + 1, uses[-1] + 1) if uses else ())
    last_write = {memory: index for index, note in enumerate(notes) for memory in note.written}
    changed_memory = dry.changed_memory
    views: dict[object, Counter[int]] = defaultdict(Counter)
    for value in dry.values:
        crossed = range(value.made_by + 1, value.needed_until + 1)
        if not value.can_travel or value.memory in changed_memory:
            illegal.update(crossed)
        elif value.memory in last_write:
            # Values arrive as separate copies, so a write to one would miss the others.
            views[value.memory].update(index for index in crossed if index <= last_write[value.memory])
    return illegal | {index for counts in views.values() for index, count in counts.items() if count > 1}


def _visited(block: Block | None, given: Sequence[str]) -> Sequence[str]:
    return given if block is None else [f"{block.path}()"]


def _group(note: Note, whole_blocks: Sequence[Block]) -> str:
    path = note.given[0] if note.block is None else note.block.path
    inside = (block.path for block in whole_blocks if f"{path}.".startswith(f"{block.path}."))
    return next(inside, path if note.block else path.removesuffix(".weight").removesuffix(".bias"))


def _group_starts(groups: dict[int, str], notes: Sequence[Note]) -> list[int]:
    """Where another block begins, or the same one is called again."""
    return [
        index
        for before, index in pairwise(groups)
        if groups[index] != groups[before] or notes[index].block is notes[before].block is not None
    ]


def _without_slivers(starts: list[int], notes: Sequence[Note], tensors: ModelTensors) -> list[int]:
    """A norm is too little for a layer. It joins the single module before it, or else what comes after it."""
    spans = [notes[start:end] for start, end in pairwise([*starts, len(notes)])]
    substantial = [any(tensors.tensors[name].dim() > 1 for note in span for name in note.given) for span in spans]
    if not any(substantial):
        return starts
    kept: list[int] = []
    waiting, after_composite = None, True
    for start, span, is_substantial in zip(starts, spans, substantial, strict=True):
        if is_substantial:
            kept.append(start if waiting is None else waiting)
            waiting = None
            after_composite = any(note.block and any(True for _ in note.block.module.children()) for note in span)
        elif waiting is None and after_composite:
            waiting = start
    return kept


def _name(groups: list[str]) -> str:
    if not groups:
        return "model"
    first, last = groups[0].split("."), groups[-1].split(".")
    rest = last[shared_length(first, last) :]
    return "..".join(filter(None, [groups[0], ".".join(rest)]))
