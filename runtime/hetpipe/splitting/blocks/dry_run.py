"""One pass of the user's code on stand-ins, with a note of what each step reads and writes."""

import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe.data.batches import map_leaves
from hetpipe.splitting.blocks.dry_kernels import DryKernels, storage_of
from hetpipe.splitting.blocks.modules import Block
from hetpipe.splitting.blocks.numbers import Reader
from hetpipe.splitting.blocks.steps import Step, Steps, checkpoint_region
from hetpipe.splitting.blocks.tape import BATCH, END, Tape
from hetpipe.splitting.blocks.variables import live_variables
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.objective import call_objective
from hetpipe.splitting.refusal import Unsplittable, model_line
from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors

CPU = torch.device("cpu")
_REFUSED = {
    "backward": ("it calls backward itself", "only return the loss"),
    "grad": ("it takes gradients inside the loss", "compute that term without autograd"),
}


@dataclass
class Note:
    """What one step did."""

    label: str
    block: Block | None
    given: list[str]
    """The weights that are known before it runs: a block's own, or a function's arguments."""
    region: object
    outputs_before: int
    """How many lines had printed or written something."""
    weights: set[str]
    outputs_after: int = 0
    values: set[int] = field(default_factory=set)
    written: set[Hashable] = field(default_factory=set)
    """The memory that it changed in place."""
    kernels: list[Hashable] = field(default_factory=list)


@dataclass
class Value:
    made_by: int
    memory: Hashable
    can_travel: bool
    needed_until: int = -1


def given_weights(step: Step, names: Mapping[int, str]) -> list[str]:
    if step.block is not None:
        return list(step.block.names)
    return [names[id(leaf)] for leaf in step.leaves() if isinstance(leaf, Tensor) and id(leaf) in names]


def own_copy(batch: Any) -> Any:
    """The loss may change its batch, which a later pass needs again."""
    return map_leaves(batch, lambda _, leaf: leaf.clone() if isinstance(leaf, Tensor) else leaf)


def run_objective(steps: Steps, task: Task, purpose: Purpose, batch: Callable[[], Any]) -> dict[str, Any]:
    def objective() -> dict[str, Any]:
        results = call_objective(task, purpose, steps.own_step(BATCH, batch))
        steps.own_step(END, lambda _: None, results)
        return results

    watched: dict[str, Any] = steps.watch(objective)
    return watched


class DryRun(Steps):
    def __init__(self, task: Task, tensors: ModelTensors, blocks: Sequence[Block], kernels: DryKernels) -> None:
        super().__init__(blocks, tensors.names)
        self._task, self._tensors, self._kernels = task, tensors, kernels
        self.tape = Tape(tensors, tensors.names, CPU, strict=True)
        self.notes: list[Note] = []
        self.values: list[Value] = []
        self.changed: set[str] = set()
        """The weights that it wrote or assigned."""
        self.leaking: set[Block] = set()
        """Blocks whose results reached other steps by some way other than their return value."""
        self.numbers: Sequence[Reader] = ()
        self.number_setters: set[Block] = set()
        """The blocks that set one of those numbers."""
        self.hooked: set[nn.Module] = set()
        self.constants: set[int] = set()
        """The ids of the tensors that it read, and that are neither weights nor values."""
        self.last_device_query = -1
        self.check_step: Callable[[Note], None] = lambda _: None
        self._batch: Any = None
        self._returned: set[Hashable] = set()
        self._held = {name: tensors.current(name) for name in tensors.slots}
        self._memory = {name: storage_of(tensor) for name, tensor in self._held.items()}
        for name, tensor in self._held.items():
            if tensor is not kernels.stand_ins[name]:
                kernels.adopt(name, tensor)
        inside = {name for block in blocks for name in block.names}
        self._outer_buffers = [name for name in tensors.buffers if name not in inside]

    def run(self, purpose: Purpose, batch: Any) -> None:
        def take_batch() -> Any:
            self._batch = own_copy(batch)
            return self._batch

        self._kernels.observer = self._observe
        self._kernels.output_lines.clear()
        try:
            with torch.set_grad_enabled(purpose == "train"):
                run_objective(self, self._task, purpose, take_batch)
        finally:
            self._kernels.observer = self._batch = None
        self._note_assignments(list(self._held))
        self.hooked = {module for module in self._task.model.modules() if _has_forward_hooks(module)}

    @property
    def changed_memory(self) -> set[Hashable]:
        return {memory for memory, name in self._kernels.weights.items() if name in self.changed}

    def kernels_of(self, block: Block) -> list[Hashable]:
        return [kernel for note in self.notes if note.block is block for kernel in note.kernels]

    def device_of(self, weight: Tensor) -> torch.device:
        self.last_device_query = len(self.notes)
        return CPU

    def take(self, step: Step) -> Any:
        if step.label in _REFUSED and step.function.__name__ == step.label:
            raise Unsplittable(*_REFUSED[step.label], model_line())
        if self.notes:
            self.notes[-1].weights.update(self._note_assignments(self._outer_buffers))
        given, index = given_weights(step, self._tensors.names), len(self.notes)
        note = Note(step.label, step.block, given, checkpoint_region(), len(self._kernels.output_lines), set(given))
        self.notes.append(note)
        self.check_step(note)
        self._kernels.moment = self, note
        for leaf in (arguments := step.leaves()):
            if isinstance(leaf, Tensor):
                self._read(leaf)
        for number in map(self.tape.number, live_variables(self._batch) if given else ()):
            if number is not None:
                self.values[number].needed_until = index
        numbers = [read() for read in self.numbers]
        result = self._kernels.run(step)
        if step.block and any(read() is not before for read, before in zip(self.numbers, numbers, strict=True)):
            self.number_setters.add(step.block)
        self._kernels.moment, note.outputs_after = (self, None), len(self._kernels.output_lines)
        if step.block and list(map(id, step.leaves())) != list(map(id, arguments)):  # it changed a list or a dict
            self.leaking.add(step.block)
        self.tape.record(step, result)
        alive = self.tape.alive(len(self.values))
        for number in range(len(self.values), len(self.tape.outlines)):
            memory = storage_of(alive[number]) if number in alive else None
            self.values.append(Value(index, memory, memory is not None and not alive[number].is_quantized))
            self._returned.add(memory)
        return result

    def _observe(self, kernel: Any, inputs: list[Tensor], written: list[Tensor]) -> None:
        note = self.notes[-1]
        note.kernels.append((kernel, *((tensor.shape, tensor.dtype) for tensor in inputs if not tensor.is_nested)))
        for tensor in inputs:
            self._read(tensor)
        for memory in (storage_of(tensor) for tensor in written if tensor.numel()):
            note.written.add(memory)
            if name := self._kernels.weights.get(memory):
                self._note_change(name)
            elif memory is not None and self._kernels.origins.get(memory, [None])[0] is not self:
                cause = "it changes a tensor in place that is not a buffer of the model"
                raise Unsplittable(cause, "register that tensor as a buffer", model_line())

    def _read(self, tensor: Tensor) -> None:
        note, number = self.notes[-1], self.tape.number(tensor)
        if number is not None and number < len(self.values):
            note.values.add(number)
            self.values[number].needed_until = len(self.notes) - 1
        elif name := self._tensors.names.get(id(tensor)):
            note.weights.add(name)
        elif (memory := storage_of(tensor)) in self._kernels.weights:
            note.weights.update(() if memory in self._returned else [self._kernels.weights[memory]])
        else:
            self.constants.add(id(tensor))
            run, maker = self._kernels.origins.get(memory, (None, None))
            if run is self and maker is not None and maker is not note and memory not in self._returned:
                self.leaking.update([maker.block] if maker.block else [])

    def _note_assignments(self, names: list[str]) -> list[str]:
        """After `self.buffer = value`, or `weight.data = value`."""
        assigned = []
        for name in names:
            now, before = self._tensors.current(name), self._held[name]
            if now is not before or storage_of(now) != self._memory[name]:
                if now is None or (now.shape != before.shape and name in self._tensors.keys):
                    raise Unsplittable(
                        f"its forward pass changes the shape of the buffer {name}", "give it a fixed shape"
                    )
                self._held[name], self._memory[name] = now, storage_of(now)
                self._note_change(name)
                assigned.append(name)
        return assigned

    def _note_change(self, name: str) -> None:
        if name in self._tensors.trainable:
            cause = f"its forward pass changes the parameter {name} in place"
            raise Unsplittable(cause, "use a parametrization", model_line())
        self.changed.add(name)


class Rehearsal(Steps):
    """Follows a dry run's tape to its end and runs no step, as a stage after the last cut would."""

    def __init__(self, tensors: ModelTensors, blocks: Sequence[Block], dry: DryRun) -> None:
        super().__init__(blocks, tensors.names)
        self._tape = Tape(tensors, tensors.names, CPU, strict=True)
        self._tape.entries, self._tape.outlines = dry.tape.entries, dry.tape.outlines
        self.before_step: Callable[[int], None] = lambda _: None

    def take(self, step: Step) -> Any:
        self.before_step(self._tape.position)
        return self._tape.replay(step)


def is_generating() -> bool:
    """`generate` may stop after one token in a dry run, and not with the real weights."""
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_name not in ("generate", "call_objective"):
        frame = frame.f_back
    return frame.f_code.co_name == "generate"


def _has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)
