"""The graph and the segments of a model that is divided into blocks."""

import functools
import re
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.batches import leaves, to_device
from hetpipe.splitting.blocks.dry_run import DryRun, own_copy, run_objective
from hetpipe.splitting.blocks.layers import Route, illegal_cuts
from hetpipe.splitting.blocks.modules import Block
from hetpipe.splitting.blocks.relay import Course, Cut, Parcel, Relay
from hetpipe.splitting.blocks.steps import Step
from hetpipe.splitting.graph import Traffic
from hetpipe.splitting.interface import Purpose, Value
from hetpipe.splitting.objective import set_mode
from hetpipe.splitting.refusal import Unsplittable
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors

_INDEX = re.compile(r"\[\d+\]")


class BlockGraph:
    """It serves all batches of one build, whatever their shapes and values."""

    def __init__(
        self,
        task: Task,
        tensors: ModelTensors,
        blocks: Sequence[Block],
        route: Route,
        purpose: Purpose,
        batch: Any,
        dry: DryRun,
    ) -> None:
        self.task, self.tensors, self.purpose = task, tensors, purpose
        self._build = _build_of(batch)
        compiled = [module for module in task.model.modules() if _is_compiled(module)]
        self._under_compile = {inner for module in compiled for inner in module.modules() if inner is not module}
        """The user compiled a module around these. That cannot run across stages, so each block is compiled."""
        layers, notes = route.follow(dry.notes), dry.notes
        self._check(dry, route, layers)
        self._reads: list[set[str]] = [set() for _ in route.layers.names]
        self._sources: list[set[int]] = [set() for _ in route.layers.names]
        work: list[list[Hashable]] = [[] for _ in route.layers.names]
        journeys = {}
        for note, layer in zip(notes, layers, strict=True):
            for name in note.weights:
                if name not in route.layers.users:
                    self._reads[layer].add(name)
                elif layer not in route.layers.holders(name):
                    journeys[name] = layer
            self._sources[layer] |= {layers[dry.values[number].made_by] for number in note.values if number}
            kinds = [
                (type(weight), weight.shape, weight.requires_grad)
                for weight in map(tensors.tensors.__getitem__, note.given)
            ]
            work[layer] += [*note.kernels, *kinds]
        for name, users in route.layers.users.items():
            for layer in users:
                self._reads[layer].add(name)
        for name in journeys:
            if purpose == "train" or not tensors.tensors[name].is_floating_point() or name in dry.changed:
                cause = f"it uses {name} at different points for different batches or modes"
                raise Unsplittable(cause, "use it at the same point for all")
        self._signatures = [hash(tuple(items)) for items in work]
        keyed = zip(dry.tape.keys, dry.values, strict=True)
        needed = {key: layers[value.needed_until] if value.needed_until >= 0 else -1 for key, value in keyed}
        asks_for_devices = dry.last_device_query > layers.index(layers[-1])
        self.course = Course(blocks, route, sorted(set(layers)), needed, journeys, asks_for_devices)

    def admits(self, batch: Any) -> bool:
        return _build_of(batch) == self._build

    def inputs(self, batch: Any, device: torch.device) -> list[Any]:
        return [to_device(batch, device)]

    def segment(self, first_layer: int, last_layer: int, device: torch.device, compile: bool = False) -> "BlockSegment":
        names = set().union(*self._reads[first_layer : last_layer + 1])
        for block in self.course.blocks:
            is_own = names.issuperset(block.names) and not _is_compiled(block.module) and not block.hooks_outside
            if is_own and (compile or block.module in self._under_compile):
                block.module.compile()
        reads = [name for name in self.tensors.tensors if name in names]
        return BlockSegment(self, first_layer, last_layer, device, reads)

    def traffic(self, layer: int, outputs: Sequence[Any]) -> Traffic:
        if layer == len(self._reads) - 1:
            return Traffic(0, 0, 0)
        parcel = Parcel.from_bytes(outputs[0])
        samples = next((outline.shape[0] for outline in parcel.outlines if outline.shape), 1)
        values = dict(zip(parcel.sent, outputs[1:], strict=False))
        growing = {number: value.nbytes for number, value in values.items() if _grows(value, samples)}
        made = sum(size for number, size in growing.items() if number >= parcel.first_new)
        everything = len(outputs[0]) + sum(value.nbytes for value in outputs[1:])
        return Traffic(made, sum(growing.values()), everything - sum(growing.values()))

    def sources(self, layer: int) -> list[int]:
        return sorted(self._sources[layer] - {layer})

    def signature(self, layer: int) -> Hashable:
        return self._signatures[layer]

    def check_variety(self, outlines: Sequence[Mapping[str, Any]], minibatches: int) -> None:
        """Shapes and values need no graphs of their own."""

    def too_many(self) -> Unsplittable:
        return Unsplittable("its batches have ever new fields", "have Task.collate give the same ones")

    @staticmethod
    def _check(dry: DryRun, route: Route, layers: list[int]) -> None:
        for name in sorted(dry.changed - route.layers.changing):
            cause = f"it changes the buffer {name} at different points for different batches or modes"
            raise Unsplittable(cause, "change it in one place for all")
        for index in sorted(illegal_cuts(dry, dry.changed)):
            if layers[index] != layers[index - 1]:
                cause = f"for some batches or modes, no cut is possible before {route.layers.names[layers[index]]}"
                raise Unsplittable(cause, "take the same path for all")


@dataclass
class BlockSegment:
    graph: BlockGraph
    first_layer: int
    last_layer: int
    device: torch.device
    reads: list[str]
    execute: Callable[[Step], Any] = Step.run
    _choices: dict[Hashable, Collection[int]] = field(default_factory=dict)

    def modules(self) -> dict[str, torch.nn.Module]:
        """Those of the blocks that it runs, by path."""
        own = [block for block in self.graph.course.blocks if set(self.reads).issuperset(block.names)]
        return {path: module for block in own for path, module in block.module.named_modules(prefix=block.path)}

    def __call__(
        self, inputs: Sequence[Any], *, started: Callable[[], object] | None = None
    ) -> list[Value] | dict[str, Value]:
        task, tensors, purpose, course = self.graph.task, self.graph.tensors, self.graph.purpose, self.graph.course
        if task.model.training != (purpose == "train"):
            set_mode(task.model, purpose == "train")
        parcel = Parcel.from_bytes(inputs[0]) if self.first_layer else Parcel()
        values, travelled = inputs[1 : 1 + len(parcel.sent)], inputs[1 + len(parcel.sent) :]
        before = tensors.all_current([*course.route.layers.changing, *parcel.weights])
        copies = self._copies(before)
        guests = dict(zip(parcel.weights, travelled, strict=True)) | copies
        names = tensors.names | {id(tensor): name for name, tensor in guests.items()} if guests else tensors.names
        relay = Relay(course, tensors, names, self.last_layer, {*self.reads, *guests}, self.device, self._choices)
        relay.execute, relay.started = self.execute, started
        relay.receive(parcel, values)
        tensors.install(guests)
        results: dict[str, Value] = {}
        try:
            # With the grad mode set, leaving inside one of the model's no_grad blocks cannot leave it off.
            with torch.set_grad_enabled(torch.is_grad_enabled()), suppress(Cut):
                results = run_objective(relay, task, purpose, lambda: own_copy(inputs[0]))
        finally:
            after = list(tensors.all_current(copies).values())
            tensors.install(before)
        relay.check_overlaps()
        if copies:
            with torch.no_grad():
                torch._foreach_copy_([before[name] for name in copies], after)
        return relay.take_outputs() or results

    @functools.cached_property
    def _changing(self) -> list[str]:
        return [name for name in self.reads if name in self.graph.course.route.layers.changing]

    def _copies(self, buffers: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The backward pass may need a buffer as it is now, when later minibatches have changed it again."""
        if not self._changing:
            return {}
        with torch.no_grad():
            return {name: buffers[name].clone() for name in self._changing}


def _build_of(batch: Any) -> set[tuple[str, bool]]:
    """Lists with an item for each sample do not make another build."""
    return {(_INDEX.sub("[]", path), isinstance(leaf, Tensor)) for path, leaf in leaves(batch).items()}


def _grows(value: Tensor, samples: int) -> bool:
    return value.dim() > 0 and value.numel() % max(samples, 1) == 0 and (value.shape[0] > 1 or samples == 1)


def _is_compiled(module: torch.nn.Module) -> bool:
    return module._compiled_call_impl is not None or "_orig_mod" in module._modules
