"""Runs a forward and a backward pass while only one block's weights are on the device, and no gradient is kept."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from hetpipe.data.batches import to_device
from hetpipe.splitting.blocks.compilation import compilation_off
from hetpipe.splitting.blocks.dry_kernels import storage_of
from hetpipe.splitting.blocks.dry_run import own_copy
from hetpipe.splitting.blocks.modules import Block, find_blocks
from hetpipe.splitting.blocks.steps import WEIGHT_QUERIES, attribute_set, flatten, label_of
from hetpipe.splitting.graph import Graph
from hetpipe.splitting.interface import Purpose
from hetpipe.splitting.objective import call_objective, set_mode
from hetpipe.splitting.side_effects import muted
from hetpipe.task import Task
from hetpipe.weights.identity import unobserved
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe.weights.subclasses import inner_tensors, is_wrapper, plain_parts

SKETCH = 4096
_LARGEST_COPIED_BUFFER = 2**20


@dataclass
class PassResult:
    results: dict[str, Any] = field(default_factory=dict)
    gradients: dict[str, Tensor] = field(default_factory=dict)
    """A sketch of each gradient that arose. Sketches add and scale as the gradients do, and have about their norm."""
    buffers: dict[str, Tensor] = field(default_factory=dict)
    """The small buffers after the pass. The model's own stay as they were."""


def run_own_code(
    task: Task, tensors: ModelTensors, purpose: Purpose, batch: Any, device: torch.device, loss_scale: float = 1.0
) -> PassResult:
    """Runs the user's function as it is. The caller seeds the generators, and restores Python's state.

    The gradients come out multiplied by `loss_scale`.
    """
    visits = _Visits(tensors, device)
    with _trial(task, purpose, visits), visits.by_block(task.model):
        set_mode(task.model, purpose == "train")
        with visits.watching():
            results = call_objective(task, purpose, to_device(own_copy(batch), device))
        return visits.finish(results, loss_scale)


def run_layers(
    task: Task, tensors: ModelTensors, purpose: Purpose, graph: Graph, layers: int, batch: Any, device: torch.device
) -> PassResult:
    """Runs the model with a cut after every layer."""
    visits = _Visits(tensors, device)
    with _trial(task, purpose, visits):
        values: Any = graph.inputs(own_copy(batch), device)
        for layer in range(layers):
            segment = graph.segment(layer, layer, device)
            with visits.visit(segment.reads), visits.watching():
                values = segment([value.clone() if isinstance(value, Tensor) else value for value in values])
        with visits.by_block(task.model):  # the backward pass calls checkpointed blocks again
            return visits.finish(values)


def sketch(gradient: Tensor) -> Tensor:
    flat = gradient.detach().to_dense().flatten()
    rows = len(flat) // SKETCH
    if rows == 0:
        return flat.clone()
    weights = torch.randn(rows, generator=torch.Generator().manual_seed(rows)).to(flat)
    with torch.autocast("cuda", enabled=False):
        result = weights @ flat[: rows * SKETCH].view(rows, SKETCH)
    result[: len(flat) % SKETCH] += flat[rows * SKETCH :]
    return result


@contextmanager
def _trial(task: Task, purpose: Purpose, visits: "_Visits") -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(set_mode, task.model, True)  # some modules merge their weights in eval mode, and undo that
        stack.enter_context(muted(task))
        stack.enter_context(compilation_off())
        stack.enter_context(torch.set_grad_enabled(purpose == "train"))
        stack.enter_context(visits.tensors.replaced(visits.buffers))
        stack.enter_context(_named(visits.tensors, visits.buffers))
        yield


class _Probe(torch.autograd.Function):
    """Passes a weight on, and turns its gradient into a sketch at once."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, weights: list[Tensor], name: str, sketches: dict[str, Tensor]) -> Tensor:
        ctx.name, ctx.sketches = name, sketches
        ctx.set_materialize_grads(False)
        return weights[0].detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[None, ...]:
        if gradient is not None:
            with unobserved():
                ctx.sketches[ctx.name] = sketch(gradient) + ctx.sketches.get(ctx.name, 0)
        return None, None, None, None


class _Visits(TorchFunctionMode):
    """As a mode, it catches the uses of weights outside their own blocks."""

    def __init__(self, tensors: ModelTensors, device: torch.device) -> None:
        super().__init__()
        self.tensors, self._device = tensors, device
        small = [name for name in tensors.buffers if tensors.tensors[name].numel() <= _LARGEST_COPIED_BUFFER]
        self.buffers = {name: tensors.tensors[name].detach().to(device, copy=True) for name in small}
        self._present: dict[str, Tensor] = dict(self.buffers)
        self._parts: dict[object, tuple[str, int, int]] = {}
        """For the memory of each weight that is present: its name, which part of it that is, and where it starts."""
        self._own = {id(tensor): name for name, tensor in tensors.tensors.items()}
        self._gradients: dict[str, Tensor] = {}
        self._anchor = torch.zeros((), requires_grad=True)

    @contextmanager
    def watching(self) -> Iterator[None]:
        with self, torch.autograd.graph.saved_tensors_hooks(self._pack, lambda load: load()):
            yield

    @contextmanager
    def by_block(self, model: nn.Module) -> Iterator[None]:
        with ExitStack() as stack:
            for block in find_blocks(model, self.tensors):
                call = functools.partial(self._call, block, block.module._call_impl)
                stack.enter_context(attribute_set(block.module, "_compiled_call_impl", call))
            yield

    def finish(self, results: dict[str, Any], loss_scale: float = 1.0) -> PassResult:
        buffers = {name: self.tensors.current(name).detach().clone() for name in self.buffers}
        mean = results.get("mean")
        if isinstance(mean, Tensor) and mean.requires_grad:
            mean.backward(torch.full_like(mean, loss_scale))
        results = {name: value.detach() if isinstance(value, Tensor) else value for name, value in results.items()}
        return PassResult(results, self._gradients, buffers)

    def _call(self, block: Block, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        with self.visit(block.names):
            return function(*args, **kwargs)

    @contextmanager
    def visit(self, names: Iterable[str]) -> Iterator[None]:
        tensors = self.tensors
        new = [name for name in dict.fromkeys(names) if name not in self._present and name in tensors.slots]
        present, parts = self._present, self._parts
        with ExitStack() as stack:
            with _modes_aside():
                stack.enter_context(_unwatched(tensors.visiting(new, self._device)))
                weights = {name: self._probed(name) for name in new}
                self._present, self._parts = present | weights, parts | self._parts_of(new)
            try:
                with tensors.replaced(weights), _named(tensors, weights):
                    yield
            finally:
                self._present, self._parts = present, parts

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        found = {id(leaf): self._own[id(leaf)] for leaf in flatten([args, kwargs]) if id(leaf) in self._own}
        if found and label_of(func) == "device":
            return self._device
        if not found or label_of(func) in WEIGHT_QUERIES:
            return func(*args, **(kwargs or {}))
        with self.visit(found.values()):
            present = {key: self._present[name] for key, name in found.items() if name in self._present}
            args, kwargs = tree_map(lambda leaf: present.get(id(leaf), leaf), (args, kwargs))
            return func(*args, **(kwargs or {}))

    def _pack(self, tensor: Tensor) -> Callable[[], Tensor]:
        """Autograd keeps a weight's name, and the weight is placed again when the backward pass needs it."""
        with unobserved():
            if is_wrapper(tensor):
                inner = {attribute: self._pack(part) for attribute, part in inner_tensors(tensor).items()}
                recipe = type(tensor), tensor.__tensor_flatten__()[1], tensor.shape, tensor.stride()  # type: ignore[attr-defined]
                return functools.partial(_unflattened, inner, *recipe)
            if (part := self._parts.get(storage_of(tensor))) is None:
                return tensor.detach().detach
            name, index, start = part
            view = tensor.shape, tensor.stride(), int(tensor.storage_offset()) - start
            return functools.partial(self._placed_again, name, index, tensor.dtype, *view)

    def _placed_again(self, name: str, index: int, dtype: torch.dtype, shape: Any, strides: Any, offset: int) -> Tensor:
        with _unwatched(self.tensors.visiting([name], self._device)), unobserved():
            part = plain_parts(self.tensors.tensors[name])[index].data
            return part.view(dtype).as_strided(shape, strides, part.storage_offset() + offset)

    def _probed(self, name: str) -> Tensor:
        weight = self.tensors.tensors[name]
        if name not in self.tensors.trainable:
            return weight
        probed: Tensor = _Probe.apply(self._anchor, [weight], name, self._gradients)
        vars(probed).update(vars(weight))
        return probed

    def _parts_of(self, names: list[str]) -> dict[object, tuple[str, int, int]]:
        parts = {}
        for name in names:
            for index, part in enumerate(plain_parts(self.tensors.tensors[name])):
                if part.numel() > SKETCH and (memory := storage_of(part.data)) is not None:
                    parts[memory] = name, index, int(part.storage_offset())
        return parts  # type: ignore[return-value]


def _unflattened(inner: dict[str, Callable[[], Tensor]], kind: Any, *description: Any) -> Tensor:
    tensor: Tensor = kind.__tensor_unflatten__({name: load() for name, load in inner.items()}, *description)
    return tensor


@contextmanager
def _named(tensors: ModelTensors, weights: dict[str, Tensor]) -> Iterator[None]:
    added = {id(weight): name for name, weight in weights.items() if id(weight) not in tensors.names}
    tensors.names.update(added)
    try:
        yield
    finally:
        for key in added:
            del tensors.names[key]


@contextmanager
def _unwatched(context: Any) -> Iterator[None]:
    """Enters and leaves a context with the torch function modes set aside."""
    with ExitStack() as stack:
        with _modes_aside():
            stack.enter_context(context)
        try:
            yield
        finally:
            with _modes_aside():
                stack.close()


@contextmanager
def _modes_aside() -> Iterator[None]:
    modes = [torch.overrides._pop_mode() for _ in range(torch._C._len_torch_function_stack())]
    try:
        yield
    finally:
        for mode in reversed(modes):
            torch.overrides._push_mode(mode)
