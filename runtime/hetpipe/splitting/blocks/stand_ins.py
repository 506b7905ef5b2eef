"""Runs the user's code without its weights: small ones are noise, and large ones are pages that are never written."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from hetpipe.randomness import randomness_kept, seed_everything
from hetpipe.splitting.blocks.compilation import compilation_off
from hetpipe.splitting.blocks.dry_kernels import SMALL, DryKernels
from hetpipe.splitting.blocks.steps import attribute_set, flatten
from hetpipe.splitting.side_effects import muted
from hetpipe.task import Task
from hetpipe.weights.absent import is_absent
from hetpipe.weights.model_tensors import ModelTensors, hollow
from hetpipe.weights.subclasses import is_wrapper


class StandIns:
    """Made while the model still has all its buffers, since code may depend on the values of small ones."""

    def __init__(self, task: Task, tensors: ModelTensors) -> None:
        self.task, self.tensors = task, tensors
        buffers = {name: tensors.tensors[name] for name in tensors.buffers}
        self._buffers = {
            name: buffer.detach().to("cpu", copy=True)
            for name, buffer in buffers.items()
            if buffer.layout != torch.strided or not (buffer.numel() > SMALL or is_absent(buffer))
        }
        self._quantised = [module for module in task.model.modules() if _is_quantised_linear(module)]
        self._shapes: dict[str, Any] = {}

    @contextmanager
    def installed(self, names: Iterable[str] | None = None) -> Iterator[DryKernels]:
        """Meanwhile no weight is read or changed, and no output is written. The caller restores Python's state."""
        tensors = self.tensors
        made = {name: self._make(name) for name in (tensors.slots if names is None else names) if name in tensors.slots}
        kernels = DryKernels(tensors, made, made.keys() - self._buffers.keys(), self._shapes)
        with ExitStack() as stack:
            stack.enter_context(randomness_kept())
            seed_everything(0)
            kernels.output_lines = stack.enter_context(muted(self.task))
            stack.enter_context(compilation_off())
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(tensors.replaced(made))
            stack.enter_context(patch.dict(tensors.names, {id(stand_in): name for name, stand_in in made.items()}))
            for module in self._quantised:
                stack.enter_context(attribute_set(module, "forward", functools.partial(_linear_zeros, module)))
            stack.enter_context(_Substitution({id(tensors.tensors[name]): made[name] for name in made}))
            stack.enter_context(kernels)
            yield kernels

    def _make(self, name: str) -> Tensor:
        tensor = self.tensors.tensors[name]
        if name in self._buffers:
            return self._buffers[name].clone()
        made = hollow(torch.empty(tensor.shape, dtype=tensor.dtype, device="meta"))
        if made.numel() <= SMALL and made.is_floating_point():
            made.copy_(_noise()[: made.numel()].view(made.shape))
        if isinstance(tensor, nn.Parameter):
            made = nn.Parameter(made, tensor.requires_grad)
        if not is_wrapper(tensor):
            vars(made).update({key: value for key, value in vars(tensor).items() if not key.startswith("_hetpipe")})
        return made


class _Substitution(TorchFunctionMode):
    """Code that kept its own reference to a weight, in a list or a closure, gets the stand-in too."""

    def __init__(self, stand_ins: dict[int, Tensor]) -> None:
        super().__init__()
        self._stand_ins = stand_ins

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if any(id(leaf) in self._stand_ins for leaf in flatten([args, kwargs])):
            args, kwargs = tree_map(lambda leaf: self._stand_ins.get(id(leaf), leaf), (args, kwargs))
        return func(*args, **(kwargs or {}))


@functools.cache
def _noise() -> Tensor:
    return torch.rand(SMALL, generator=torch.Generator().manual_seed(0)) / 2 - 0.2


def _is_quantised_linear(module: nn.Module) -> bool:
    own = [*module.parameters(recurse=False), *module.buffers(recurse=False)]
    return hasattr(module, "out_features") and any(item.dim() > 1 and not item.is_floating_point() for item in own)


def _linear_zeros(module: Any, x: Tensor, *_: Any, **__: Any) -> Tensor:
    return x[..., :1].expand(*x.shape[:-1], module.out_features) * 0
