"""What each step returned, without the contents of tensors. With it, a later stage follows the same Python code."""

import base64
import weakref
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hetpipe.data.batches import leaves
from hetpipe.data.wire import decode_batch, encode_batch
from hetpipe.splitting.blocks.steps import Step
from hetpipe.splitting.refusal import Unsplittable, model_line
from hetpipe.weights.model_tensors import ModelTensors

BATCH, END = "the batch", "the end"
"""The labels of a pass's first and last step."""
_PLAIN = (type(None), bool, int, float, str, tuple)


class Outline(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    on_host: bool
    """Whether the code keeps it on the CPU although the stage has a card."""


class Entry(NamedTuple):
    label: str
    arguments: list[int | str]
    result: Any
    """As JSON. A value is its number. None for a step that only changes settings, and so is repeated."""


class Diverged(Unsplittable):
    def __init__(self, line: str | None) -> None:
        cause = "its code takes another path when the blocks of earlier stages are left out"
        super().__init__(cause, "have blocks return all their results, and keep other state in buffers", line)


class Ghost(Tensor):
    """Stands for a tensor that an earlier stage computed and did not send. It has only a shape and a type."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, shape: Any, dtype: torch.dtype, device: torch.device) -> "Ghost":
        made: Ghost = Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=device)
        return made

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if func is torch.ops.aten.detach.default:
            return Ghost(args[0].shape, args[0].dtype, args[0].device)
        cause = "for this batch it uses a tensor of an earlier stage that the first samples did not need there"
        raise Unsplittable(cause, "use that tensor for every batch, or pass it from block to block", model_line())

    def untyped_storage(self) -> torch.UntypedStorage:
        return torch.UntypedStorage()

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<an earlier stage's tensor of shape {list(self.shape)}>"


class Tape:
    """Numbers the *values*, which are the tensors that steps return, and keeps none of them alive."""

    def __init__(
        self, tensors: ModelTensors, names: Mapping[int, str], device: torch.device, strict: bool = False
    ) -> None:
        """If `strict`, calls must agree in their floats too. In training, a scheduler may change those at any time."""
        self._tensors, self._names, self._device, self._strict = tensors, names, device, strict
        self._on_card = device.type != "cpu"
        self.entries: list[Entry] = []
        self.outlines: list[Outline] = []
        self.received: dict[int, Tensor] = {}
        self.keys: list[Hashable] = []
        """For each value, a name that is the same for other batches."""
        self.position = 0
        self._values: list[weakref.ref[Tensor]] = []
        self._numbers: dict[int, int] = {}

    @property
    def replaying(self) -> bool:
        return self.position < len(self.entries)

    def number(self, tensor: Any) -> int | None:
        number = self._numbers.get(id(tensor))
        return number if number is not None and self._values[number]() is tensor else None

    def alive(self, start: int = 0) -> dict[int, Tensor]:
        """The values that the code still refers to, and that this stage has."""
        values = ((number, reference()) for number, reference in enumerate(self._values[start:], start))
        return {number: value for number, value in values if value is not None and type(value) is not Ghost}

    def record(self, step: Step, result: Any) -> None:
        arguments, stored = self._arguments(step), self._store(step, result)
        if step.block is None and _is_setting(step, result):
            stored = None
        self.entries.append(Entry(step.label, arguments, stored))
        self._finish(step, result)

    def replay(self, step: Step) -> Any:
        label, arguments, stored = self.entries[self.position]
        if (label, arguments) != (step.label, self._arguments(step)):
            raise Diverged(model_line())
        if label == "data_ptr":
            cause = "it hands a tensor's memory to a kernel outside its blocks"
            raise Unsplittable(cause, "call that kernel in an autograd.Function", model_line())
        result = step.run() if stored is None else self._load(step, stored)
        self._finish(step, result)
        return result

    def _finish(self, step: Step, result: Any) -> None:
        self.position += 1
        first_new = len(self.keys)
        if step.label == BATCH:
            paths = {self.number(leaf): path for path, leaf in leaves(result).items()}
            self.keys += [paths.get(number) or (step.site, number) for number in range(first_new, len(self._values))]
        else:
            for index in range(len(self._values) - first_new):
                self.keys.append((step.site, index))

    def _arguments(self, step: Step) -> list[int | str]:
        """Enough of the arguments to notice that two stages do not make the same call."""
        found: list[int | str] = []
        for leaf in step.leaves():
            if isinstance(leaf, Tensor):
                number = self.number(leaf)
                found.append(self._names.get(id(leaf), "") if number is None else number)
            elif self._strict and isinstance(leaf, float):
                found.append(leaf.hex())
        return found

    def _store(self, step: Step, result: Any) -> Any:
        if isinstance(result, Tensor):
            return ["weight", self._names[id(result)]] if id(result) in self._names else self._add(result)
        if type(result) is tuple or type(result).__module__ == "torch.return_types":
            return ["tuple", type(result).__name__, [self._store(step, item) for item in result]]
        for key, argument in _by_key(step).items() if not isinstance(result, _PLAIN) else ():
            if argument is result:  # a cache, say, that a block hands back
                return ["argument", key]
        if type(result) is list and all(isinstance(item, Tensor) for item in result):  # as most batches are
            return ["list", [self._store(step, item) for item in result]]
        encoded, tensors = encode_batch(result)
        arrays = set(_array_numbers(encoded)) if tensors else set()
        parts = [
            ["bytes", base64.b64encode(tensor.numpy().tobytes()).decode()]
            if number in arrays
            else self._store(step, tensor)
            for number, tensor in enumerate(tensors)
        ]
        return ["encoded", encoded, parts]

    def _load(self, step: Step, stored: Any) -> Any:
        match stored:
            case int(number):
                return self._value(number)
            case ["weight", name]:
                return self._tensors.current(name)
            case ["tuple", kind, items]:
                return getattr(torch.return_types, kind, tuple)([self._load(step, item) for item in items])
            case ["list", items]:
                return [self._load(step, item) for item in items]
            case ["argument", key]:
                return _by_key(step)[key]
            case ["bytes", text]:
                return torch.from_numpy(np.frombuffer(base64.b64decode(text), np.uint8).copy())
        _, encoded, parts = stored
        return decode_batch(encoded, [self._load(step, part) for part in parts])

    def _add(self, tensor: Tensor) -> int:
        number = self.number(tensor)
        if number is None:
            number = self._numbers[id(tensor)] = len(self._values)
            self._values.append(weakref.ref(tensor))
            shape = () if tensor.is_nested else tuple(tensor.shape)
            self.outlines.append(Outline(shape, tensor.dtype, self._on_card and tensor.is_cpu))
        return number

    def _value(self, number: int) -> Tensor:
        value = self._values[number]() if number < len(self._values) else self.received.pop(number, None)
        if value is None:
            shape, dtype, on_host = self.outlines[number]
            value = Ghost(shape, dtype, torch.device("cpu") if on_host else self._device)
        self._values[number : number + 1] = [weakref.ref(value)]
        self._numbers[id(value)] = number
        return value


def _is_setting(step: Step, result: Any) -> bool:
    """Whether a call of a function neither takes nor gives a tensor, as one that turns autocast on."""
    if step.label == BATCH or isinstance(result, (Tensor, list, tuple)):
        return False
    return not any(isinstance(leaf, Tensor) for leaf in step.leaves())


def _array_numbers(encoded: Any) -> Iterator[int]:
    """Which of the encoded tensors hold NumPy arrays. Their contents belong on the tape, as any code may read them."""
    match encoded:
        case ["array", int(number), str(), list(), bool()]:
            yield number
        case list() | dict():
            for item in encoded.values() if isinstance(encoded, dict) else encoded:
                yield from _array_numbers(item)


def _by_key(step: Step) -> dict[int | str, Any]:
    return {**dict(enumerate(step.args)), **step.kwargs}  # type: ignore[dict-item]
