"""A digest of a Python value and the code behind it, which is the same in every process that builds the same value.

A pickle's bytes will not do. They hold addresses, a notebook kernel's file names, line numbers and the order of sets.
"""

import contextvars
import copyreg
import functools
import hashlib
import io
import logging
import sys
import threading
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle

_PLAIN = (type(None), bool, int, float, complex, str, range, type(Ellipsis), type(NotImplemented))
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_WITHOUT_CONTENT = (*_LOCKS, io.IOBase, logging.Logger, weakref.ref, contextvars.ContextVar)
_CLASS_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl"),
    *("__annotations__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__", "__parameters__"),
}
_SALTED_ATTRIBUTE = "_original_object_hash"
"""transformers keeps `hash()` of a generation config in it, which differs in every process."""


class Opaque(Exception):
    """The value holds something whose content cannot be read, or is too large to walk."""


def is_importable(thing: Any) -> bool:
    """Whether a new process finds this very module, function or class under its name."""
    name = thing.__name__ if isinstance(thing, types.ModuleType) else getattr(thing, "__module__", None)
    found = sys.modules.get(name or "")
    if name == "__main__" or found is None or name in cloudpickle.list_registry_pickle_by_value():
        return False
    if isinstance(thing, types.ModuleType) or name == "builtins":
        return True
    for part in getattr(thing, "__qualname__", "").split("."):
        found = getattr(found, part, None)
    return found is thing


class Digester:
    """Walks a value as pickle would.

    A function, class or module for which `by_name` holds is known by its name. Others are known by their code and by
    the globals and closure variables that it reads. `tensor_values` says whether a tensor's content counts, beside
    its shape and dtype. Of a number whose type is in `blurred`, only the sign counts.
    """

    def __init__(
        self,
        by_name: Callable[[Any], bool],
        tensor_values: Callable[[Any], bool],
        blurred: tuple[type, ...] = (),
        most_parts: float = float("inf"),
    ) -> None:
        self._by_name, self._tensor_values, self._blurred = by_name, tensor_values, blurred
        self._parts_left = most_parts

    def of(self, value: Any) -> str:
        digest = hashlib.sha256()
        seen: dict[int, tuple[int, Any]] = {}  # holds each value, so that no other takes its id
        waiting = [value]
        while waiting:
            item = waiting.pop()
            if type(item) in self._blurred:
                digest.update(f"~{(item > 0) - (item < 0)},".encode())
            elif type(item) in _PLAIN:
                digest.update(f"{item!r},".encode())
            elif type(item) in (bytes, bytearray, memoryview):
                digest.update(hashlib.sha256(item).digest())
            elif id(item) in seen:
                digest.update(f"#{seen[id(item)][0]},".encode())
            else:
                if type(item) not in (tuple, frozenset):  # Python shares equal constants as it pleases
                    seen[id(item)] = (len(seen), item)
                parts = self._parts(item)
                self._parts_left -= len(parts)
                if self._parts_left < 0:
                    raise Opaque("too many objects")
                digest.update(f"{type(item).__name__}[{len(parts)}]".encode())
                waiting += reversed(parts)
        return digest.hexdigest()

    def _parts(self, value: Any) -> list[Any]:
        torch = sys.modules.get("torch")
        if type(value) in (tuple, list):
            return list(value)
        if type(value) in (dict, types.MappingProxyType):
            entries = (entry for entry in value.items() if type(entry[0]) is not str or entry[0] != _SALTED_ATTRIBUTE)
            return [part for entry in entries for part in entry]
        if type(value) in (set, frozenset):
            return self._members(value)
        if isinstance(value, types.ModuleType):
            return [value.__name__]
        if isinstance(value, types.FunctionType | type) and self._by_name(value):
            return [value.__module__, value.__qualname__]
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            own = {name: item for name, item in sorted(vars(value).items()) if name not in _CLASS_BOOKKEEPING}
            return [value.__qualname__, value.__bases__, own]
        if torch is not None and isinstance(value, torch.Tensor):
            return self._tensor(value)
        if torch is not None and isinstance(value, torch.nn.Module):  # a parametrised one refuses to be pickled
            return [type(value), vars(value)]
        if isinstance(value, _WITHOUT_CONTENT):
            return []
        return _wrapped_code(value) or _reduced(value)

    def _members(self, members: set[Any] | frozenset[Any]) -> list[Any]:
        try:
            return sorted(map(self.of, members))
        except RecursionError:
            raise Opaque("a set whose members refer back to it") from None

    def _function(self, function: types.FunctionType) -> list[Any]:
        home = sys.modules.get(function.__globals__.get("__name__", ""))
        in_library = home is not None and self._by_name(home)  # its globals are the library's own business
        names = [] if in_library else sorted(set(_names_in(function.__code__)))
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        # A setting may be kept in another module, and read as `config.FLAG`.
        modules = [item for item in read.values() if isinstance(item, types.ModuleType) and not self._by_name(item)]
        attributes = [{name: vars(module)[name] for name in names if name in vars(module)} for module in modules]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [function.__code__, *defaults, function.__closure__, vars(function), read, attributes]

    def _tensor(self, tensor: Any) -> list[Any]:
        import torch

        parts = [type(tensor), tuple(tensor.shape), str(tensor.dtype), tensor.device.type, tensor.requires_grad]
        hooks = (tensor._backward_hooks, tensor._post_accumulate_grad_hooks)
        parts += [vars(tensor), *(list(by_number.values()) if by_number else [] for by_number in hooks)]
        if type(tensor) in (torch.Tensor, torch.nn.Parameter) and not tensor.is_meta and self._tensor_values(tensor):
            dense = tensor.detach().dequantize() if tensor.is_quantized else tensor.detach().to_dense()
            values = dense.cpu().resolve_conj().flatten()
            if values.stride() != (1,):  # `contiguous` would leave the stride of a single value as it is
                values = values.clone(memory_format=torch.contiguous_format)
            parts.append(values.view(torch.uint8).numpy().data)
        return parts


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _wrapped_code(value: Any) -> list[Any] | None:
    """The parts of code and of its wrappers, which pickle cannot take apart."""
    match value:
        case types.CodeType():
            arguments = [value.co_argcount, value.co_kwonlyargcount, value.co_varnames]
            handlers = getattr(value, "co_exceptiontable", None)  # from Python 3.11 on
            return [value.co_code, value.co_consts, value.co_names, handlers, *arguments]
        case types.CellType():
            try:
                return [value.cell_contents]
            except ValueError:
                return ["unset"]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case staticmethod() | classmethod() | functools._lru_cache_wrapper():
            return [value.__wrapped__]
        case property():
            return [value.fget, value.fset]
        case functools.cached_property():
            return [value.func]
    return None


def _reduced(value: Any) -> list[Any]:
    reducer = copyreg.dispatch_table.get(type(value)) or cloudpickle.Pickler.dispatch_table.get(type(value))
    try:
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception as error:
        raise Opaque(f"a {type(value).__name__}: {error}") from None
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
