"""A model's parameters and buffers, each under one name however often it is tied."""

import mmap
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe_core.errors import HetPipeError


class ModelTensors:
    def __init__(self, model: nn.Module) -> None:
        self.tensors: dict[str, Tensor] = {**dict(model.named_parameters()), **dict(model.named_buffers())}
        self.names = {id(tensor): name for name, tensor in self.tensors.items()}
        self.trainable = {name: value for name, value in model.named_parameters() if value.requires_grad}
        self.buffers = [name for name, _ in model.named_buffers()]
        self.slots: dict[str, list[tuple[dict[str, Any], str]]] = {name: [] for name in self.tensors}
        """Where modules hold each tensor."""
        for module in model.modules():
            for table in (module._parameters, module._buffers):
                for attribute, tensor in table.items():
                    if tensor is not None:
                        self.slots[self.names[id(tensor)]].append((table, attribute))
        self._check()

        self.keys: dict[str, str] = {}
        """The first `state_dict` key of each tensor that has one."""
        self.aliases: dict[str, str] = {}
        for key, value in model.state_dict(keep_vars=True).items():
            if isinstance(value, Tensor):
                name = self.names.setdefault(id(value), key)
                self.tensors.setdefault(name, value)  # from get_extra_state or a hook
                if self.keys.setdefault(name, key) != key:
                    self.aliases[key] = self.keys[name]

    def by_key(self, names: Iterable[str]) -> dict[str, Tensor]:
        return {self.keys[name]: self.tensors[name] for name in names if name in self.keys}

    def move(self, name: str, device: torch.device) -> Tensor:
        tensor = self.tensors[name]
        if tensor.device != device:
            tensor.data = tensor.data.to(device)
        return tensor

    def release(self, name: str) -> None:
        self.tensors[name].data = hollow(self.tensors[name])

    def current(self, name: str) -> Tensor:
        """What the model holds under this name now. Its code may have assigned another tensor."""
        table, attribute = self.slots[name][0]
        tensor: Tensor = table[attribute]
        return tensor

    @contextmanager
    def replaced(self, tensors: Mapping[str, Tensor]) -> Iterator[None]:
        self.install(tensors)
        try:
            yield
        finally:
            self.install({name: self.tensors[name] for name in tensors})

    def install(self, tensors: Mapping[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            for table, attribute in self.slots.get(name, ()):
                table[attribute] = tensor

    def _check(self) -> None:
        starts: dict[int, str] = {}
        for name, tensor in self.tensors.items():
            if nn.parameter.is_lazy(tensor):
                raise HetPipeError(f"Task.model: {name} has no shape yet; call the model once in the task's function")
            if tensor.is_meta:
                raise HetPipeError(f"Task.model: {name} is on the meta device; build the model on the CPU")
            if name in self.trainable and tensor.numel() and starts.setdefault(tensor.data_ptr(), name) != name:
                raise HetPipeError(
                    f"Task.model: {name} and {starts[tensor.data_ptr()]} are two parameters on the same memory; "
                    "tie them by assigning one Parameter to both modules"
                )


def hollow(like: Tensor) -> Tensor:
    """A CPU tensor of the same shape and type on pages that are never touched, and so take no memory."""
    if like.layout != torch.strided:
        return like.detach().cpu()
    if like.numel() == 0:
        return torch.empty(like.shape, dtype=like.dtype)
    pages = mmap.mmap(-1, like.nbytes, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    return torch.frombuffer(pages, dtype=like.dtype).view(like.shape).detach()
