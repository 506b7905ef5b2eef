"""Turns an optimizer's state into JSON and a flat dict of tensors, and back. Nothing is pickled.

Each value other than None, text and whole numbers becomes a dict whose one key names its kind. A class is stored by
name and looked up only among the modules that the task has imported, so reading a checkpoint imports nothing.
"""

import sys
from collections import deque
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hetpipe_core.errors import HetPipeError

_COLLECTIONS: dict[str, type] = {"size": torch.Size, "list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


def flatten(value: Any, key: str, tensors: dict[str, Tensor]) -> Any:
    """`value` as JSON. Its tensors go into `tensors`, under keys that start with `key`."""

    def each(items: Any) -> list[Any]:
        return [flatten(item, f"{key}/{index}", tensors) for index, item in enumerate(items)]

    match value:
        case Tensor() if hasattr(value, "__tensor_flatten__"):  # such as torchao's 8-bit state
            names, context = value.__tensor_flatten__()
            inner = {name: getattr(value, name) for name in names}
            return {"subclass": each([_name_of(type(value)), inner, context, value.shape, value.stride()])}
        case Tensor():
            tensors[key] = value.to_dense()
            return {"tensor": key}
        case np.ndarray():
            return {"array": flatten(torch.from_numpy(value.copy()), key, tensors)}
        case np.number() | np.bool_():
            return {"scalar": each([value.dtype.name, value.item()])}
        case Enum():
            return {"enum": each([_name_of(type(value)), value.value])}
        case Mapping() if all(type(name) is str and "/" not in name for name in value):
            return {"dict": {name: flatten(item, f"{key}/{name}", tensors) for name, item in value.items()}}
        case Mapping():
            return {"pairs": each(value.items())}
        case tuple() if hasattr(value, "_fields"):
            return {"namedtuple": each([_name_of(type(value)), *value])}
        case list() | tuple() | set() | frozenset():
            return {next(kind for kind, base in _COLLECTIONS.items() if isinstance(value, base)): each(value)}
        case deque():
            return {"deque": each([value.maxlen, *value])}
        case torch.Generator():
            return {"generator": each([value.device.type, value.get_state()])}
        case torch.dtype():
            return {"dtype": str(value).removeprefix("torch.")}
        case torch.device():
            return {"device": str(value)}
        case bytes():
            return {"bytes": value.hex()}
        case complex():
            return {"complex": repr(value)}
        case float():
            return {"float": repr(float(value))}  # JSON has no infinity
        case None | str() | int():
            return value
    raise HetPipeError(f"{key} is a {type(value).__name__}; a checkpoint holds tensors, numbers, text, lists and dicts")


def unflatten(value: Any, tensors: Mapping[str, Tensor]) -> Any:
    """The value that `flatten` was given. Sparse tensors come back dense."""
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if isinstance(content, list):
        content = [unflatten(item, tensors) for item in content]
    match kind, content:
        case "tensor", key:
            return tensors[key]
        case "subclass", [name, *arguments]:
            return _find_class(name, Tensor).__tensor_unflatten__(*arguments)
        case "array", tensor:
            return unflatten(tensor, tensors).cpu().numpy().copy()
        case "scalar", [name, number]:
            return np.dtype(name).type(number)
        case "enum", [name, member]:
            return _find_class(name, Enum)(member)
        case "dict", items:
            return {name: unflatten(item, tensors) for name, item in items.items()}
        case "pairs", pairs:
            return dict(pairs)
        case "namedtuple", [name, *items]:
            return _find_class(name, tuple)._make(items)
        case "deque", [longest, *items]:
            return deque(items, longest)
        case "generator", [device, state]:
            return torch.Generator(device).set_state(state.cpu().clone())
        case "dtype", name:
            return getattr(torch, name)
    simple: dict[str, Any] = {"device": torch.device, "bytes": bytes.fromhex, "complex": complex, "float": float}
    return (simple | _COLLECTIONS)[kind](content)


def _name_of(kind: type) -> str:
    name = f"{kind.__module__}:{kind.__qualname__}"
    _find_class(name, kind)  # so that a state that cannot be read back is refused now
    return name


def _find_class(name: str, base: type) -> Any:
    module, _, path = name.partition(":")
    found: Any = sys.modules.get(module)
    for part in path.split("."):
        found = getattr(found, part, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise HetPipeError(
            f"the optimizer's state holds a {name}, which cannot be found under that name; "
            "define the class at the top level of a module that the task imports"
        )
    return found
