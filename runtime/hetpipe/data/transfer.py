"""Carries minibatches from a loader process to the stage that forked it.

Tensors go as plain bytes, straight into pinned memory, so no shared memory is needed. The rest is pickled, which is
safe between a process and its own fork.
"""

import io
import pickle
import socket
import traceback
from functools import cache
from typing import Any

import torch
from torch import Tensor

from hetpipe.data.classes import find_class
from hetpipe_core.errors import HetPipeError


class LoaderTraceback(Exception):
    """The traceback of an error in a loader process. It is shown as that error's cause."""


def send(channel: socket.socket, value: Any) -> None:
    pickled = io.BytesIO()
    pickler = _Pickler(pickled)
    pickler.dump(value)
    channel.sendall(pickled.tell().to_bytes(8, "little") + pickled.getvalue())
    for _, tensor in pickler.tensors.values():
        channel.sendall(_bytes_of(tensor))


def receive(channel: socket.socket, pin: bool) -> Any:
    """Raises EOFError if the other end has gone."""
    length = _fill(channel, bytearray(8))
    pickled = _fill(channel, bytearray(int.from_bytes(length, "little")))
    return _Unpickler(pickled, channel, pin).load()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.tensors: dict[int, tuple[Tensor, Tensor]] = {}
        """By id: each tensor, which must stay alive to keep that id, and its dense form."""

    def persistent_id(self, value: Any) -> Any:
        if type(value) is not Tensor or value.layout != torch.strided or not value.is_cpu:
            return None
        if value.requires_grad or value.is_quantized or value.is_nested:
            return None
        if id(value) not in self.tensors:
            self.tensors[id(value)] = value, value.resolve_conj().resolve_neg().to(copy=not value.is_contiguous())
        dense = self.tensors[id(value)][1]
        return id(value), tuple(dense.shape), dense.stride(), dense.dtype

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and _is_local(value):
            return _inherited_class, (value.__module__, value.__qualname__, id(value))
        if isinstance(value, BaseException):
            return _rebuild_error, _error_parts(value)
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytearray, channel: socket.socket, pin: bool) -> None:
        super().__init__(io.BytesIO(pickled))
        self._channel, self._pin = channel, pin
        self._tensors: dict[int, Tensor] = {}

    def persistent_load(self, description: Any) -> Tensor:
        key, shape, stride, dtype = description
        if key not in self._tensors:
            self._tensors[key] = torch.empty_strided(shape, stride, dtype=dtype, pin_memory=self._pin)
            _fill(self._channel, _bytes_of(self._tensors[key]))
        return self._tensors[key]


def _is_local(kind: type) -> bool:
    """Whether pickle cannot find the class by its name."""
    try:
        pickle.dumps(kind)
    except (pickle.PicklingError, AttributeError):
        return True
    return False


@cache
def _inherited_class(module: str, name: str, identity: int) -> type:
    if (kind := find_class(module, name, identity)) is None:
        raise HetPipeError(f"a loader process made a {name}, whose class the stage lacks; define it outside `collate`")
    return kind


def _error_parts(error: BaseException) -> tuple[bytes, str]:
    try:
        pickled = pickle.dumps(error)
        pickle.loads(pickled)
    except Exception:
        pickled = pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return pickled, "".join(traceback.format_exception(error))


def _rebuild_error(pickled: bytes, trace: str) -> BaseException:
    error: BaseException = pickle.loads(pickled)
    error.__cause__ = LoaderTraceback(f"in a loader process\n{trace}")
    return error


def _bytes_of(dense: Tensor) -> Any:
    return dense.as_strided((dense.numel(),), (1,)).view(torch.uint8).numpy().data


def _fill(channel: socket.socket, buffer: Any) -> Any:
    rest = memoryview(buffer)
    while rest.nbytes:
        if not (received := channel.recv_into(rest, 0, socket.MSG_WAITALL)):
            raise EOFError
        rest = rest[received:]
    return buffer
