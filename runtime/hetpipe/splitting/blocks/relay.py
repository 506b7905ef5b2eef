"""One stage's pass: it follows the tape, runs its own steps, and leaves with what the next stage needs."""

import json
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import torch
from torch import Tensor

from hetpipe.splitting.blocks.dry_kernels import is_plain, storage_of
from hetpipe.splitting.blocks.dry_run import given_weights
from hetpipe.splitting.blocks.layers import Route
from hetpipe.splitting.blocks.modules import Block
from hetpipe.splitting.blocks.steps import Step, Steps, checkpoint_region
from hetpipe.splitting.blocks.tape import Entry, Outline, Tape
from hetpipe.splitting.interface import Value
from hetpipe.splitting.refusal import Unsplittable, model_line
from hetpipe.weights.model_tensors import ModelTensors

_MOST_PATHS = 1024
_DTYPES = {name: value for name, value in vars(torch).items() if isinstance(value, torch.dtype)}


@dataclass(frozen=True)
class Course:
    """What a dry run found out about the passes for one purpose."""

    blocks: Sequence[Block]
    route: Route
    layers_visited: list[int]
    needed_until: Mapping[Hashable, int]
    """For each value's key, the last layer that may read it."""
    journeys: Mapping[str, int]
    """The weights that travel from their owner to a layer that does not keep them, and the last such layer."""
    asks_for_devices: bool
    """Whether the last layer asks where a weight is, which may be on another stage."""


@dataclass
class Parcel:
    """The first thing that crosses a cut. The values of `sent` follow it, and then the tensors of `weights`."""

    entries: list[Entry] = field(default_factory=list)
    outlines: list[Outline] = field(default_factory=list)
    sent: dict[int, tuple[int, ...]] = field(default_factory=dict)
    """Each value's number, and the order of its dimensions in memory."""
    overlapping: set[int] = field(default_factory=set)
    """Values that shared memory on an earlier stage, and so must not be changed in place."""
    weights: list[str] = field(default_factory=list)
    first_new: int = 0
    """The number of the first value that the sender made."""

    def to_bytes(self) -> bytes:
        outlines = [(shape, str(dtype).removeprefix("torch."), on_host) for shape, dtype, on_host in self.outlines]
        fields = [self.entries, outlines, list(self.sent.items()), list(self.overlapping), self.weights, self.first_new]
        return json.dumps(fields, separators=(",", ":")).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Parcel":
        entries, outlines, sent, overlapping, weights, first_new = json.loads(data)
        outlines = [Outline(tuple(shape), _DTYPES[dtype], on_host) for shape, dtype, on_host in outlines]
        return cls([Entry(*entry) for entry in entries], outlines, dict(sent), set(overlapping), weights, first_new)


class Cut(BaseException):
    """Unwinds the user's code, past any `except Exception` in it."""


class Relay(Steps):
    def __init__(
        self,
        course: Course,
        tensors: ModelTensors,
        names: dict[int, str],
        last_layer: int,
        held: set[str],
        device: torch.device,
        choices: dict[Hashable, Collection[int]],
    ) -> None:
        """`choices` outlives the pass, so that a pass that is recomputed sends the same values."""
        super().__init__(course.blocks, names)
        self._course, self._tensors, self._device = course, tensors, device
        self._last_layer, self._held, self._choices = last_layer, held, choices
        self._is_last = last_layer == len(course.route.layers.names) - 1
        self._tape = Tape(tensors, names, device)
        self._incoming = Parcel()
        self._unchanging: list[tuple[Tensor, int]] = []
        self._seen: dict[str, int] = {}
        self._visited = [0]
        self._outer_region = self._region = checkpoint_region()
        self._first_new = 0
        self.execute: Callable[[Step], Any] = Step.run
        self.started: Callable[[], object] | None = None
        self._outputs: list[Value] = []

    def receive(self, parcel: Parcel, values: Sequence[Tensor]) -> None:
        tape, self._incoming, self._first_new = self._tape, parcel, len(parcel.outlines)
        tape.entries, tape.outlines = parcel.entries, parcel.outlines
        for (number, order), value in zip(parcel.sent.items(), values, strict=True):
            tape.received[number] = copy = _as_it_was(value, parcel.outlines[number], order)
            if number in parcel.overlapping:
                self._unchanging.append((copy, copy._version))

    def take_outputs(self) -> list[Value]:
        """For the next stage, even if a bare `except` in the user's code caught the Cut. Empty on the last stage."""
        outputs, self._outputs = self._outputs, []
        return outputs

    def check_overlaps(self) -> None:
        if any(value._version != version for value, version in self._unchanging):
            cause = "for this batch it changes a tensor in place that shares memory with another across a cut"
            raise Unsplittable(cause, "change a copy")

    def device_of(self, weight: Tensor) -> torch.device:
        return self._device

    def take(self, step: Step) -> Any:
        given, region = given_weights(step, self._names), checkpoint_region()
        layer = self._course.route.layer_of(step.label, step.block, given, self._seen)
        if layer > self._visited[-1]:
            self._visited.append(layer)
        continues_region, self._region = self._outer_region != region == self._region, region
        if self._tape.replaying:
            return self._tape.replay(step)
        if self._visited[-1] > self._last_layer:
            self._leave(step, continues_region)
        if self.started is not None:
            self.started()
            self.started = None
        if not self._held.issuperset(given):
            self._check_weights(given)
        if self._is_last and self._visited[-1] == self._last_layer and step.block and not self._course.asks_for_devices:
            self.stop_watching()  # so a loss under torch.compile is compiled
        result = self.execute(step)
        if not self._is_last:
            self._tape.record(step, result)
        return result

    def _check_weights(self, names: Sequence[str]) -> None:
        for name in names:
            if name in self._held:
                continue
            if name in self._course.route.layers.users:
                cause = f"for this batch it uses {name} at another point than for the first samples"
                raise Unsplittable(cause, "use it at the same point for every batch", model_line())
            self._tensors.move(name, self._device)  # a table that is in no state_dict and never changes

    def _leave(self, step: Step, continues_region: bool) -> NoReturn:
        self.stop_watching()
        if continues_region:
            cause = "for this batch a cut falls inside a call of torch.utils.checkpoint"
            raise Unsplittable(cause, "checkpoint each block on its own", model_line())
        tape, owner = self._tape, self._course.route.layers.owner
        values, needed = self._choose(step)
        for number, value in values.items():
            if not is_plain(value) or value.shape != tape.outlines[number].shape:
                cause = "a tensor that is sparse, of a subclass or reshaped in place would cross a cut"
                raise Unsplittable(cause, "use a plain tensor there", model_line())
        overlapping = _overlapping({number: values[number] for number in needed})
        weights = [name for name, until in self._course.journeys.items() if owner(name) <= self._last_layer < until]
        sent = {number: _memory_order(value) for number, value in values.items()}
        overlapping |= self._incoming.overlapping
        parcel = Parcel(tape.entries, tape.outlines, sent, overlapping, weights, self._first_new)
        real = [torch.view_as_real(value.resolve_conj()) if value.is_complex() else value for value in values.values()]
        self._outputs = [parcel.to_bytes(), *real, *(self._tensors.current(name).detach().clone() for name in weights)]
        raise Cut

    def _choose(self, step: Step) -> tuple[dict[int, Tensor], list[int]]:
        """The values to send, and those of them that are likely to be read.

        All that the code still refers to is sent, except for activations that the dry run had finished with.
        """
        tape, course, layer = self._tape, self._course, self._visited[-1]
        as_rehearsed = self._visited == course.layers_visited[: len(self._visited)]
        arguments = set(map(tape.number, step.leaves()))
        # Autograd keeps values alive too, but not in a pass that will be recomputed.
        path = hash((*tape.keys, layer))
        alive = tape.alive()
        if path in self._choices:
            alive = {number: value for number, value in alive.items() if number in self._choices[path]}
        elif len(self._choices) == _MOST_PATHS:
            del self._choices[next(iter(self._choices))]
        self._choices.setdefault(path, set(alive))
        needed = [
            number
            for number in alive
            if number in arguments or not as_rehearsed or course.needed_until.get(tape.keys[number], layer) >= layer
        ]
        return {number: value for number, value in alive.items() if number in needed or _is_cheap(value)}, needed


def _overlapping(values: Mapping[int, Tensor]) -> set[int]:
    """The numbers of those that share their memory with another."""
    if len(values) < 2:
        return set()
    sharing = defaultdict(list)
    for number, value in values.items():
        sharing[storage_of(value)].append(number)
    return {number for group in sharing.values() if len(group) > 1 for number in group}


def _memory_order(value: Tensor) -> tuple[int, ...]:
    """`dim_order`, which is slow, and is needed only if the strides do not simply fall."""
    strides = value.stride()
    is_plainly_ordered = value.is_contiguous() and list(strides) == sorted(strides, reverse=True)
    return tuple(range(len(strides)) if is_plainly_ordered else value.dim_order())


def _is_cheap(value: Tensor) -> bool:
    """Labels, positions and masks. Whether a mask is read may well depend on the batch."""
    if value.layout != torch.strided:
        return False
    return value.dim() == 0 or value.dtype == torch.bool or (value.dim() <= 2 and not value.is_floating_point())


def _as_it_was(value: Tensor, outline: Outline, order: tuple[int, ...]) -> Tensor:
    """A copy that the code may change in place, laid out as on the sender, so that it takes the same kernels."""
    if outline.dtype.is_complex:
        value = torch.view_as_complex(value.contiguous())
    device = torch.device("cpu") if outline.on_host else value.device
    return torch.empty_permuted(value.shape, order, dtype=value.dtype, device=device).copy_(value)
