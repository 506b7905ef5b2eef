"""Turns a batch into JSON and tensors, and back, for stages that load no data.

Decoding unpickles nothing, imports nothing and calls no constructor. An object is rebuilt from a class that the
receiver already has, by setting its attributes. What cannot travel that way becomes a `StandIn`.
"""

import base64
import enum
from collections import OrderedDict, defaultdict, namedtuple
from collections.abc import Sequence
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from hetpipe.data.classes import find_class
from hetpipe.data.generators import object_state, slots_of
from hetpipe_core.errors import HetPipeError

MAX_DEPTH = 64

_BASES: dict[str, Any] = {
    base.__name__: base
    for base in (OrderedDict, defaultdict, dict, list, tuple, set, frozenset, SimpleNamespace, object)
}
"""The built-in classes whose contents can be set from outside, each before its own bases."""
_DEFINED_IN_PYTHON = 1 << 9
_IMMUTABLE_CLASS = 1 << 8


class StandIn:
    """Takes the place of a value that could not be sent. Any use of it raises an error that names it."""

    __slots__ = ("_kind", "_path")

    def __init__(self, path: str, kind: str) -> None:
        self._path, self._kind = path, kind

    def __repr__(self) -> str:
        return f"<{self._path}, a {self._kind} that stayed on the first stage>"

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise HetPipeError(
            f"{self._path} is a {self._kind}, which cannot be sent from the first stage to the others; "
            "let `collate` turn it into tensors, arrays, numbers or text"
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # libraries probe for such names
            raise AttributeError(name)
        self._refuse()

    __call__ = __getitem__ = __iter__ = __len__ = __bool__ = __contains__ = __str__ = _refuse
    __int__ = __float__ = __index__ = __lt__ = __gt__ = __le__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return True if other is self else self._refuse()


def encode_batch(batch: Any) -> tuple[Any, list[Tensor]]:
    encoder = _Encoder()
    return encoder.encode(batch, "batch"), encoder.tensors


def decode_batch(encoded: Any, tensors: Sequence[Tensor]) -> Any:
    match encoded:
        case ["tensor", number]:
            return tensors[number]
        case ["sparse", indices, values, shape]:
            return torch.sparse_coo_tensor(tensors[indices], tensors[values], shape, check_invariants=True)
        case ["float", text]:
            return float(text)
        case ["bytes", text]:
            return base64.b64decode(text)
        case ["array", number, dtype, shape, scalar]:
            array = np.frombuffer(bytearray(tensors[number].numpy().tobytes()), dtype).reshape(shape)
            return array[()] if scalar else array
        case ["objects", items, shape]:
            return np.fromiter((decode_batch(item, tensors) for item in items), object).reshape(shape)
        case ["size", sizes]:
            return torch.Size(sizes)
        case ["dtype", name]:
            return next(value for value in vars(torch).values() if type(value) is torch.dtype and str(value) == name)
        case ["device", name]:
            return torch.device(name)
        case ["range" | "slice" as kind, *bounds]:
            return (range if kind == "range" else slice)(*(decode_batch(bound, tensors) for bound in bounds))
        case ["enum", module, name, member, path]:
            found = find_class(module, name)
            return found[member] if found and issubclass(found, enum.Enum) else StandIn(path, name)
        case ["object", base, description, items, attributes]:
            state = {name: decode_batch(value, tensors) for name, value in attributes.items()}
            return _build(_BASES[base], description, [decode_batch(item, tensors) for item in items], state)
        case ["absent", path, kind]:
            return StandIn(path, kind)
    return encoded


class _Encoder:
    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self._numbers: dict[int, int] = {}
        self._open: list[int] = []

    def encode(self, value: Any, path: str) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is StandIn:
            return ["absent", value._path, value._kind]
        encoded = None
        if id(value) not in self._open and len(self._open) < MAX_DEPTH:
            self._open.append(id(value))
            encoded = self._leaf(value, path) or self._object(value, path)
            self._open.pop()
        return encoded or ["absent", path, kind.__qualname__]

    def _add(self, tensor: Tensor) -> int:
        if id(tensor) not in self._numbers:
            self._numbers[id(tensor)] = len(self.tensors)
            self.tensors.append(tensor)
        return self._numbers[id(tensor)]

    def _leaf(self, value: Any, path: str) -> list[Any] | None:
        kind = type(value)
        if isinstance(value, Tensor) and not (value.is_nested or value.is_quantized):
            if value.is_sparse:
                value = value.coalesce()
                return ["sparse", self._add(value.indices()), self._add(value.values()), list(value.shape)]
            return ["tensor", self._add(value)] if value.layout == torch.strided else None
        if kind is np.ndarray and value.dtype == object:
            return ["objects", [self.encode(item, f"{path}[...]") for item in value.flat], list(value.shape)]
        if (kind in (np.ndarray, np.memmap) or isinstance(value, np.generic)) and value.dtype.kind in "biufcSUMm":
            array = np.array(value)
            raw = torch.from_numpy(np.frombuffer(array.tobytes(), np.uint8).copy())
            return ["array", self._add(raw), array.dtype.str, list(array.shape), isinstance(value, np.generic)]
        if isinstance(value, enum.Enum) and value.name in kind.__members__:
            return ["enum", kind.__module__, kind.__qualname__, value.name, path]
        if kind is float:
            return ["float", repr(value)]  # JSON has no NaN
        if kind is bytes:
            return ["bytes", base64.b64encode(value).decode()]
        if kind is torch.Size:
            return ["size", list(value)]
        if kind in (torch.dtype, torch.device):
            return [kind.__name__, str(value)]
        if kind in (range, slice):
            return [kind.__name__, *(self.encode(bound, path) for bound in (value.start, value.stop, value.step))]
        return None

    def _object(self, value: Any, path: str) -> list[Any] | None:
        kind = type(value)
        if (base := _base_of(kind)) is None:
            return None
        items = []
        if isinstance(value, dict):
            for key, item in base.items(value):
                items += [self.encode(key, path), self.encode(item, f"{path}[{key!r}]")]
        elif base not in (object, SimpleNamespace):
            items = [self.encode(item, f"{path}[{number}]") for number, item in enumerate(base.__iter__(value))]
        attributes = {name: self.encode(item, f"{path}.{name}") for name, item in object_state(value).items()}
        fields = list(getattr(kind, "_fields", ())) if base is tuple else []
        description = None if kind is base else [kind.__module__, kind.__qualname__, fields]
        return ["object", base.__name__, description, items, attributes]


def _base_of(kind: type) -> Any:
    """The built-in class that holds an instance's contents, or None if some of them lie beyond Python's reach."""
    if issubclass(kind, type | FunctionType | ModuleType | nn.Module) or hasattr(kind, "__del__"):
        return None
    base = next(base for base in _BASES.values() if issubclass(kind, base))
    for added in kind.__mro__:
        in_python = added.__flags__ & _DEFINED_IN_PYTHON and not added.__flags__ & _IMMUTABLE_CLASS
        has_state = "__slots__" in vars(added) or added.__dictoffset__
        if added not in base.__mro__ and added.__module__ != "typing" and not (in_python and has_state):
            return None
    return base


def _build(base: Any, description: list[Any] | None, items: list[Any], state: dict[str, Any]) -> Any:
    kind = base if description is None else _class_for(base, *description)
    value = base.__new__(kind, items) if base in (tuple, frozenset) else base.__new__(kind)
    if issubclass(base, dict):
        for key, item in zip(items[::2], items[1::2], strict=True):
            base.__setitem__(value, key, item)
    elif base in (list, set):
        base.__init__(value, items)
    slots = slots_of(kind)
    for name, item in state.items():
        if name in slots:
            slots[name].__set__(value, item)
        else:
            object.__getattribute__(value, "__dict__")[name] = item
    return value


_classes: dict[tuple[Any, ...], type] = {}


def _class_for(base: Any, module: str, name: str, fields: list[str]) -> type:
    """The receiver's class of that name. If only the sender has defined it, a class with its data and no methods."""
    key = (base, module, name, *fields)
    if key not in _classes:
        kind = find_class(module, name)
        if kind is None or _base_of(kind) is not base or (fields and list(getattr(kind, "_fields", ())) != fields):
            parent = namedtuple("Fields", fields, rename=True) if fields else base
            kind = type(name.rpartition(".")[2], (parent,), {"__module__": __name__})
        _classes[key] = kind
    return _classes[key]
