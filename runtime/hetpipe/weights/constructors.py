"""Notices values that the task's code gives to tensors on the meta device, and that `initializing` will not repeat."""

import sys
from collections.abc import Sequence
from types import FrameType
from typing import Any

import torch
from torch import Tensor, UntypedStorage
from torch.overrides import TorchFunctionMode

from hetpipe.weights.initializing import REPEATED_METHODS

_SELF_INITIALIZING = ("transformers", "peft")
"""Libraries whose methods set again whatever their constructors set."""
_UNSET = ("empty", "empty_like", "empty_strided", "empty_permuted", "new_empty", "new_empty_strided")


class ConstructorWatch(TorchFunctionMode):
    """Wraps the task's function. It slows every call of torch a little, so only the profiler uses it."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: dict[UntypedStorage, str | None] = {}
        """For each meta tensor's storage, the line that set its values last, unless that line will be repeated."""

    def lost_line(self, tensor: Tensor) -> str | None:
        """The line that meant to set this meta tensor's values, and whose work is lost."""
        return self._lines.get(_meta_storage(tensor))  # type: ignore[arg-type]

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        source = next((value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)), None)
        if _writes(name) or _is_skipped_write(func, sys._getframe(1)):
            if (storage := _meta_storage(source)) is not None:
                self._lines[storage] = _unrepeated_line(sys._getframe(1))
        elif (storage := _meta_storage(result)) is not None and storage not in self._lines:
            if name in _UNSET:
                self._lines[storage] = None
            elif source is None or name.endswith("_like"):
                self._lines[storage] = _unrepeated_line(sys._getframe(1))
            else:  # a copy, a conversion or a multiple
                self._lines[storage] = self.lost_line(source)
        return result


def _writes(name: str) -> bool:
    if name.startswith("__"):
        return name in ("__setitem__", "__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__")
    return name.endswith("_") and name not in ("requires_grad_", "detach_", "share_memory_")


def _is_skipped_write(func: Any, caller: FrameType) -> bool:
    """`trunc_normal_`, `orthogonal_` and the like only ask whether the tensor is on the meta device, and return."""
    if getattr(func, "__self__", None) is not Tensor.is_meta:
        return False
    while caller.f_code.co_name == "__torch_function__" and caller.f_back is not None:  # that of `torch.device`
        caller = caller.f_back
    return caller.f_globals is vars(torch.nn.init)


def _meta_storage(value: Any) -> UntypedStorage | None:
    with torch._C.DisableTorchFunction():
        is_plain = type(value) in (Tensor, torch.nn.Parameter) and value.layout == torch.strided
        return value.untyped_storage() if is_plain and value.is_meta else None


def _unrepeated_line(frame: FrameType | None) -> str | None:
    """The innermost line outside torch, or None if the call comes from a method that will be called again."""
    caller = None
    while frame is not None:
        if frame.f_code.co_name in REPEATED_METHODS:
            return None
        if caller is None and _package(frame) != "torch":
            caller = frame
        frame = frame.f_back
    if caller is None or _package(caller) in _SELF_INITIALIZING:
        return None
    return f"{caller.f_code.co_filename}:{caller.f_lineno}"


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]
