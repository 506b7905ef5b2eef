"""Tensors whose values this process does not hold. They know their shape and type, and notice any other use.

A deferred tensor then fills itself. A released one raises, and names the weight.
Underneath, both are on the meta device, so the few calls that bypass `__torch_function__` fail too.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from hetpipe.weights.identity import become, unobserved
from hetpipe.weights.pages import hollow
from hetpipe.weights.subclasses import companions
from hetpipe_core.errors import HetPipeError

_SUPPLY = "_hetpipe_supply"
_LARGEST_CODE_TABLE = 256
"""bitsandbytes shares its code tables between weights, so they are not freed with one."""

_VALUE_ATTRIBUTES = {"data", "T", "mT", "H", "mH", "real", "imag", "__cuda_array_interface__"}
_DEVICE_ATTRIBUTES = {"device": torch.device("cpu"), "is_cpu": True, "is_meta": False}
_DESCRIBING = {
    *("size", "dim", "ndimension", "numel", "nelement", "element_size", "stride", "storage_offset", "dim_order"),
    *("is_contiguous", "is_floating_point", "is_complex", "is_signed", "is_inference", "is_conj", "is_neg"),
    *("requires_grad_", "register_hook", "register_post_accumulate_grad_hook", "_is_view", "get_device"),
    *("__len__", "__hash__", "__dir__"),
}
_IMITATING = {
    *("new_empty", "new_zeros", "new_ones", "new_full", "new_tensor", "is_pinned"),
    *("empty_like", "zeros_like", "ones_like", "full_like", "rand_like", "randn_like"),
}
"""These take only the shape and type of their first argument."""
_IMITATING_THE_SECOND = {"to", "type_as", "view_as", "expand_as", "reshape_as"}
_COMPARING = {"result_type", "is_same_size"}


class WeightNotHere(HetPipeError):
    """User code used a weight that belongs to another stage."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return (
            f"the task's code uses the values of {self.name} on a stage that does not hold it. Outside the forward "
            "pass, use only the parameters that Task.optimizer is given, or keep the model whole with "
            "plan.stagesPerWorker: 1"
        )


class _Absent:
    """Comes before a tensor's own class for as long as the tensor has no values."""

    own_class: type[Tensor]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None) -> Any:
        kwargs = kwargs or {}
        access = getattr(func, "__name__", "")
        is_attribute = access in ("__get__", "__set__")
        name = func.__self__.__name__ if is_attribute else access
        if name in ("detach", "data") and access != "__set__":
            return _alias(args[0])
        if name in _DEVICE_ATTRIBUTES:
            return _DEVICE_ATTRIBUTES[name]
        if name in _IMITATING_THE_SECOND:
            supply(args[0])
        if name in _IMITATING_THE_SECOND or name in _COMPARING:
            args, kwargs = tree_map_only(is_absent, hollow, (args, kwargs))
        elif name in _IMITATING and args and is_absent(args[0]):
            args = (hollow(args[0]), *args[1:])
        elif name in _DESCRIBING or (is_attribute and name not in _VALUE_ATTRIBUTES):
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **kwargs)
        for tensor in tree_leaves((args, kwargs)):
            supply(tensor)
        return func(*args, **kwargs)

    def __repr__(self: Any) -> str:
        return f"<tensor of shape {list(self.shape)} and type {self.dtype}, without its values>"

    def __deepcopy__(self: Any, memo: dict[int, Any]) -> Any:
        supply(self)
        return self.__deepcopy__(memo)

    def __reduce_ex__(self: Any, protocol: Any) -> Any:
        supply(self)
        return self.__reduce_ex__(protocol)


def is_absent(tensor: object) -> bool:
    return isinstance(tensor, _Absent)


def defer(tensor: Tensor, values: Callable[[], Tensor]) -> Tensor:
    """Frees the tensor's values, if it has any. Its first use calls `values` for new ones."""
    _mark_present(tensor)
    with unobserved():
        become(tensor, torch.empty(tensor.shape, dtype=tensor.dtype, device="meta"))
        for companion in companions(tensor):
            if companion.numel() > _LARGEST_CODE_TABLE:
                become(companion, hollow(companion))
    tensor.__class__ = _absent_class(type(tensor))
    vars(tensor)[_SUPPLY] = values
    return tensor


def release(tensor: Tensor, name: str) -> None:
    def refuse() -> Tensor:
        raise WeightNotHere(name)

    if tensor.layout == torch.strided:
        defer(tensor, refuse)


def values_of(tensor: Tensor) -> Tensor:
    """The tensor itself or, if it is absent, the values that it would get. It then stays absent."""
    if not is_absent(tensor):
        return tensor
    with unobserved():
        values: Tensor = vars(tensor)[_SUPPLY]()
    return values


def supply(tensor: Any) -> None:
    """Fills a deferred tensor, raises for a released one, and leaves anything else alone."""
    if is_absent(tensor):
        hold(tensor, values_of(tensor))


def hold(tensor: Tensor, content: Tensor) -> None:
    """Makes a tensor, absent or not, hold `content`. If that is absent, so is the tensor."""
    if is_absent(content):
        defer(tensor, vars(content)[_SUPPLY])
    else:
        _mark_present(tensor)
        become(tensor, content)


def _mark_present(tensor: Any) -> None:
    if is_absent(tensor):
        del vars(tensor)[_SUPPLY]
        tensor.__class__ = tensor.own_class


@functools.cache
def _absent_class(own_class: type[Tensor]) -> type[Tensor]:
    return type(own_class.__name__, (_Absent, own_class), {"own_class": own_class})


def _alias(tensor: Tensor) -> Tensor:
    """`state_dict` detaches every tensor, and must not fill them all."""

    def values() -> Tensor:
        supply(tensor)
        return tensor.detach()

    with unobserved():
        alias = tensor.detach()
    alias.__class__ = _absent_class(Tensor)
    vars(alias)[_SUPPLY] = values
    return alias
