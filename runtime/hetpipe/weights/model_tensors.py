"""A model's parameters and buffers, each under one name however often it is tied."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe.heap import return_free_memory
from hetpipe.weights.absent import hold, is_absent
from hetpipe.weights.origins import origins_of
from hetpipe.weights.pages import FileMappings, hollow
from hetpipe.weights.sources import converted
from hetpipe.weights.subclasses import is_wrapper, keyed_parts, plain_parts
from hetpipe.weights.weight import Weight
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.weight_source import WeightSource

__all__ = ["ModelTensors", "fill_model", "hollow"]

_WORTH_RETURNING = 2**20
_WORTH_COLLECTING = 64 * 2**20


class ModelTensors:
    """Places, frees, saves and restores a model's tensors by name. The model keeps its own Parameter objects."""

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
        self._origins = origins_of(model)
        self._check()

        self.keys: dict[str, str] = {}
        """The first `state_dict` key of each tensor that has one."""
        self.aliases: dict[str, str] = {}
        self._names_by_key: dict[str, str] = {}
        for key, value in model.state_dict(keep_vars=True).items():
            if isinstance(value, Tensor) and (id(value) in self.names or self._whole_key(key) is None):
                name = self.names.setdefault(id(value), key)
                self.tensors.setdefault(name, value)  # from get_extra_state or a hook
                self._names_by_key[key] = name
                if self.keys.setdefault(name, key) != key:
                    self.aliases[key] = self.keys[name]

    def by_key(self, names: Iterable[str]) -> dict[str, Tensor]:
        return {self.keys[name]: self.tensors[name] for name in names if name in self.keys}

    def place(self, names: Iterable[str], device: torch.device) -> None:
        """Gives these tensors their values on the device, in the job's `frozenPrecision`."""
        for weight in self._weights(names):
            weight.place(_indexed(device))

    def move(self, name: str, device: torch.device) -> Tensor:
        self.place([name], device)
        return self.tensors[name]

    def release(self, name: str) -> None:
        """Frees a tensor for good, without reading it. Any later use of its values raises `WeightNotHere`."""
        self._weight(name).release()

    @contextmanager
    def visiting(self, names: Iterable[str], device: torch.device, rough: bool = False) -> Iterator[None]:
        """Places these tensors for a while. Afterwards they, their gradients and the memory in use are as before.

        With `rough`, large matrices that an initialiser would fill get cheap noise, which is enough for timing.
        """
        weights = self._weights(dict.fromkeys(names))
        held = [(table, key, table[key]) for weight in weights for table, key in self.slots.get(weight.name, ())]
        try:
            with ExitStack() as stack:
                for weight in weights:
                    stack.enter_context(weight.visiting(_indexed(device), rough))
                yield
        finally:
            for table, key, tensor in held:  # the model's code may have assigned another tensor to a buffer
                table[key] = tensor
            for weight in weights:
                self._register(weight.name, weight.tensor)
            # Small tensors settle in the holes that freed weights leave, so the heap would grow with every layer.
            if (size := sum(weight.placed_bytes() for weight in weights)) > _WORTH_RETURNING:
                return_free_memory(collect=size > _WORTH_COLLECTING)

    def stored(self, names: Iterable[str]) -> dict[str, Tensor]:
        """What a checkpoint holds for these, by key: plain tensors at their original precision, and no copies."""
        parts = [weight.stored(self.keys[weight.name]) for weight in self._saved(names)]
        return {key: tensor for found in parts for key, tensor in found.items()}

    def sources(self, names: Iterable[str]) -> dict[str, WeightSource]:
        """By key, those frozen tensors that are equal to a tensor of a safetensors file right now."""
        found = {self.keys[weight.name]: weight.source() for weight in self._saved(names)}
        return {key: source for key, source in found.items() if source is not None}

    def restore(self, key: str, tensor: Tensor) -> None:
        """Puts back one of the tensors that `stored` gave. It is copied."""
        if (whole := self._whole_key(key)) is None:
            raise HetPipeError(f"the checkpoint has {key}, which the model lacks")
        self._weight(self._names_by_key[whole]).restore(whole, key, tensor)

    def placed_bytes(self, names: Iterable[str]) -> int:
        """What these take on a device, once converted to `frozenPrecision`."""
        return sum(weight.placed_bytes() for weight in self._weights(names))

    def mapped_bytes(self, names: Iterable[str]) -> int:
        """The part of `placed_bytes` that stays mapped from a file on a CPU device."""
        mappings = FileMappings()
        return sum(weight.placed_bytes() for weight in self._weights(names) if weight.stays_mapped(mappings))

    def source_bytes(self, names: Iterable[str]) -> int:
        """What `sources` is likely to spare a checkpoint, at the original precision."""
        frozen = [weight for weight in self._saved(names) if not weight.tensor.requires_grad]
        return sum(weight.tensor.nbytes for weight in frozen if weight.origin.file is not None)

    def original_bytes(self, names: Iterable[str]) -> int:
        """The host memory that keeps the original values of converted weights that are in no file."""
        packed = [weight for weight in self._weights(names) if weight.origin.precision is not None]
        return sum(weight.tensor.nbytes for weight in packed if weight.origin.file is None)

    def current(self, name: str) -> Tensor:
        """What the model holds under this name now. Its code may have assigned another tensor."""
        table, attribute = self.slots[name][0]
        tensor: Tensor = table[attribute]
        return tensor

    def all_current(self, names: Iterable[str]) -> dict[str, Tensor]:
        """`current` for each of these, in one call."""
        slots = self.slots
        return {name: table[attribute] for name in names for table, attribute in slots[name][:1]}

    def follow_assignments(self, buffers: Iterable[str]) -> None:
        """After `self.buffer = value` the model holds a new tensor, which takes the old one's place here."""
        for name, now in self.all_current(buffers).items():
            if now is not self.tensors[name] and now is not None:
                self._register(name, now)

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

    def _register(self, name: str, tensor: Tensor) -> None:
        self.names.pop(id(self.tensors[name]), None)  # another tensor may get that id
        self.tensors[name], self.names[id(tensor)] = tensor, name

    def _weight(self, name: str) -> Weight:
        return Weight(name, self.tensors[name], self._origins[name])

    def _weights(self, names: Iterable[str]) -> list[Weight]:
        return [self._weight(name) for name in names]

    def _saved(self, names: Iterable[str]) -> list[Weight]:
        return self._weights(name for name in names if name in self.keys)

    def _whole_key(self, key: str) -> str | None:
        """The key of the tensor that `key` is, or is a part of, as `weight.absmax` is of `weight`."""
        while key and key not in self._names_by_key:
            key = key.rpartition(".")[0]
        return key or None

    def _check(self) -> None:
        starts: dict[int, str] = {}
        for name, tensor in self.tensors.items():
            if nn.parameter.is_lazy(tensor):
                raise HetPipeError(f"Task.model: {name} has no shape yet; call the model once in the task's function")
            if tensor.is_meta:
                raise HetPipeError(f"Task.model: {name} is on the meta device; load the task with load_task")
            if name not in self.trainable or is_absent(tensor) or is_wrapper(tensor):
                continue
            if tensor.numel() and starts.setdefault(tensor.data_ptr(), name) != name:
                raise HetPipeError(
                    f"Task.model: {name} and {starts[tensor.data_ptr()]} are two parameters on the same memory; "
                    "tie them by assigning one Parameter to both modules"
                )


def fill_model(model: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Makes a task's model hold these tensors, by key, without copying them. Other keys keep the task's own values."""
    own = ModelTensors(model)
    for name, key in own.keys.items():
        tensor = own.tensors[name]
        path, _, attribute = key.rpartition(".")
        if attribute == "_extra_state" and key in tensors:
            model.get_submodule(path).set_extra_state(tensors[key])
        elif name not in own.slots or len(plain_parts(tensor)) > 1 or is_wrapper(tensor):
            for part_key in keyed_parts(key, tensor).keys() & tensors.keys():
                own.restore(part_key, tensors[part_key])
        elif key in tensors:
            if tensors[key].shape != tensor.shape:
                raise HetPipeError(f"the checkpoint's {key} of shape {list(tensors[key].shape)} does not fit the model")
            hold(tensor, converted(tensors[key], tensor.dtype))
            origins_of(model).pop(name, None)


def _indexed(device: torch.device) -> torch.device:
    """A tensor's device always names its card, and never a CPU's number."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu") if device.type == "cpu" else device
