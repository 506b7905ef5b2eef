"""The kernels of a dry run, which compute only what is small or does not depend on weights."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_map, tree_map_only

from hetpipe.splitting.blocks.steps import Step, flatten
from hetpipe.splitting.export.aliasing import written_arguments
from hetpipe.splitting.refusal import Unsplittable, model_line
from hetpipe.weights.model_tensors import ModelTensors, hollow
from hetpipe_core.errors import HetPipeError

aten = torch.ops.aten
SMALL = 2**13
"""The most values of a tensor that is really computed with."""

Observer = Callable[[Any, list[Tensor], list[Tensor]], None]
"""Called before each kernel, with the tensors that it reads and those that it writes."""


def is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and type(tensor) in (Tensor, nn.Parameter)


def storage_of(tensor: Tensor) -> StorageWeakRef | None:
    return StorageWeakRef(tensor.untyped_storage()) if is_plain(tensor) else None


class DryKernels(TorchDispatchMode):
    """Gives a large result that depends on weights its shape alone. Masks, positions and the like are computed."""

    supports_higher_order_operators = True

    def __init__(self, tensors: ModelTensors, made: dict[str, Tensor], false: set[str], shapes: dict[str, Any]) -> None:
        super().__init__()
        self.stand_ins = made
        self.weights = {storage_of(stand_in): name for name, stand_in in made.items() if stand_in.numel()}
        self.weights.pop(None, None)
        self.origins: dict[StorageWeakRef | None, Any] = {}
        """For the memory of each result, what `moment` was when it was made."""
        self.moment: Any = None, None
        self.observer: Observer | None = None
        self.output_lines: list[str] = []
        self.guesses: list[str] = []
        self._adopted = list(made.values())
        self._tensors, self._shapes = tensors, shapes
        self._false = {storage_of(made[name]) for name in false}

    def false(self, tensor: Tensor) -> Tensor:
        """Marks a tensor's values as meaningless, like those of the stand-ins."""
        self._false.add(storage_of(tensor))
        return tensor

    def depends_on_weights(self, value: Any) -> bool:
        return isinstance(value, Tensor) and storage_of(value) in self._false

    def adopt(self, name: str, tensor: Tensor) -> None:
        """The code has assigned this tensor in place of a stand-in."""
        self._adopted.append(tensor)
        self._tensors.names[id(tensor)] = self.weights[storage_of(tensor)] = name
        self.stand_ins[name] = tensor

    def run(self, step: Step) -> Any:
        """A step that cannot run on a CPU is tried on a card. Without one, its result is taken to be like its input."""
        try:
            return step.run()
        except HetPipeError:
            raise
        except Exception as error:
            inputs = [leaf for leaf in step.leaves() if isinstance(leaf, Tensor) and leaf.is_floating_point()]
            if torch.cuda.is_available():
                with suppress(Exception):
                    return self._run_on_card(step)
            if not inputs or not (step.block or step.function.__name__ == "apply"):
                raise
            self.guesses.append(f"{step.label} raised {type(error).__name__}: {error}")
            return inputs[0].clone()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        inputs = [leaf for leaf in flatten([args, kwargs]) if isinstance(leaf, Tensor)]
        written = [leaf for leaf in flatten(written_arguments(func, args, kwargs)) if isinstance(leaf, Tensor)]
        if self.observer is not None:
            if kwargs.get("generator") is not None:
                raise Unsplittable(
                    "it draws from a torch.Generator of its own", "use torch's default one", model_line()
                )
            self.observer(func, inputs, written)
        is_false = any(storage_of(tensor) in self._false for tensor in inputs)
        result = self._compute(func, args, kwargs, is_false and any(tensor.numel() > SMALL for tensor in inputs))
        for tensor in [*flatten([result]), *written]:
            if isinstance(tensor, Tensor) and (storage := storage_of(tensor)) is not None:
                if func is aten.lift_fresh.default or not getattr(func, "is_view", False):
                    self.origins.setdefault(storage, self.moment)
                if is_false:
                    self._false.add(storage)
        return result

    def _compute(self, func: Any, args: Any, kwargs: Any, is_large: bool) -> Any:
        if func is aten.rand.default and not args[0]:  # so that LayerDrop skips no block
            return func(*args, **kwargs).fill_(0.999)
        if not isinstance(func, OpOverload) or func.is_view or torch.Tag.inplace_view in func.tags or "out" in kwargs:
            return func(*args, **kwargs)
        if is_large and func.overloadpacket.__name__.endswith("_") and len(func._schema.returns) <= 1:
            return args[0] if func._schema.returns else None
        if is_large and (result := self._shape_only(func, args, kwargs)) is not None:
            return result
        try:
            return func(*args, **kwargs)
        except Exception:
            if (result := self._shape_only(func, args, kwargs)) is None:
                raise
            return result

    def _shape_only(self, func: Any, args: Any, kwargs: Any) -> Any:
        """None if the shape depends on the values. Alike blocks ask the same, so the answers are kept."""
        key = repr([func, *(_outline(leaf) for leaf in flatten([args, kwargs])), *kwargs])
        if key not in self._shapes:
            try:
                meta_args, meta_kwargs = tree_map(_on_meta, (args, kwargs))
                results = func(*meta_args, **meta_kwargs)
            except Exception:
                results = None
            self._shapes[key] = results
        return tree_map_only(Tensor, _hollow_like, self._shapes[key])

    def _run_on_card(self, step: Step) -> Any:
        before = {name: self.stand_ins[name] for name in (step.block.names if step.block else ())}
        with _disable_current_modes(), torch.no_grad():
            try:
                self._tensors.install({name: torch.zeros_like(old, device="cuda") for name, old in before.items()})
                args, kwargs = tree_map_only(Tensor, Tensor.cuda, (step.args, step.kwargs))
                result = tree_map_only(Tensor, Tensor.cpu, step.function(*args, **kwargs))
            finally:
                self._tensors.install(before)
        return tree_map_only(Tensor, Tensor.clone, result)


def _outline(leaf: Any) -> Any:
    return (
        (leaf.shape, leaf.stride(), leaf.dtype) if isinstance(leaf, Tensor) and leaf.layout == torch.strided else leaf
    )


def _on_meta(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return torch.empty_strided(leaf.shape, leaf.stride(), dtype=leaf.dtype, device="meta")
    return torch.device("meta") if isinstance(leaf, torch.device) else leaf


def _hollow_like(meta: Tensor) -> Tensor:
    size = meta.untyped_storage().nbytes() // meta.element_size()
    flat = torch.zeros(size, dtype=meta.dtype) if size <= SMALL else hollow(meta.new_empty(size))
    return flat.new_empty(0).set_(flat.untyped_storage(), meta.storage_offset(), meta.shape, meta.stride())
