"""A frozen weight that is stored in fewer bits, and still has its own shape and type for the model's code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from hetpipe.weights.precision import pack_rows, packed_row, unpack_rows
from hetpipe_core.api.job import FrozenPrecision
from hetpipe_core.errors import HetPipeError

aten = torch.ops.aten
_CHUNK = 2**21
"""Values packed at a time, since the kernels' temporaries are several times as large."""


class Packing(NamedTuple):
    name: str
    precision: FrozenPrecision
    columns: int
    dtype: torch.dtype
    """The type that the model sees."""
    transposed: bool = False
    unpacked: bool = False
    """Set for a view that the codes cannot give, such as a slice. `packed_codes` then holds its plain values."""


class PackedWeight(Tensor):
    """Each operator unpacks it, and drops the result afterwards.

    Transposing and casting give another PackedWeight. So that is what autograd saves for the backward pass, and no
    more than one unpacked matrix exists at a time.
    """

    packed_codes: Tensor
    packed_scales: Tensor
    packing: Packing

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, codes: Tensor, scales: Tensor, packing: Packing) -> "PackedWeight":
        shape = [*codes.shape[:-1], packing.columns]
        strides = list(torch._prims_common.make_contiguous_strides_for(shape))
        if packing.unpacked:
            shape, strides = list(codes.shape), list(codes.stride())
        elif packing.transposed:
            shape[-2:], strides[-2:] = shape[:-3:-1], strides[:-3:-1]
        made: PackedWeight = Tensor._make_wrapper_subclass(
            cls, shape, strides, dtype=packing.dtype, device=codes.device
        )
        return made

    def __init__(self, codes: Tensor, scales: Tensor, packing: Packing) -> None:
        self.packed_codes, self.packed_scales, self.packing = codes, scales, packing

    def unpack(self) -> Tensor:
        packing, codes = self.packing, self.packed_codes
        if packing.unpacked:
            return codes
        scales = self.packed_scales.flatten(0, -2)
        rows = unpack_rows(packing.precision, codes.flatten(0, -2), scales, packing.columns, packing.dtype)
        values = rows.view(*codes.shape[:-1], packing.columns)
        return values.transpose(-2, -1) if packing.transposed else values

    def changed(self, parts: Callable[[Tensor], Tensor] = Tensor.detach, **packing: Any) -> "PackedWeight":
        return PackedWeight(parts(self.packed_codes), parts(self.packed_scales), self.packing._replace(**packing))

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        if func._schema.is_mutable:
            _refuse_writing(func, args, kwargs)
        if func.is_view and torch.is_inference_mode_enabled():  # a view of an ordinary tensor must be ordinary too
            with torch.inference_mode(False):
                return cls.__torch_dispatch__(func, types, args, kwargs)
        if isinstance(args[0], cls) and (result := _without_unpacking(func, args[0], args[1:], kwargs)) is not None:
            return result
        plain_args, kwargs = tree_map_only(cls, cls.unpack, (args, kwargs))
        result = func(*plain_args, **kwargs)
        if func.is_view:
            return tree_map_only(Tensor, lambda view: _read_only_view(view, args[0].packing), result)
        return result

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, _: Tensor) -> None:
        raise _read_only(self)

    def __tensor_flatten__(self) -> tuple[list[str], Packing]:
        # Without the name, torch.compile can use one graph for alike blocks.
        return ["packed_codes", "packed_scales"], self.packing._replace(name="a frozen weight")

    @staticmethod
    def __tensor_unflatten__(inner: dict[str, Tensor], packing: Packing, *_: Any) -> "PackedWeight":
        return PackedWeight(inner["packed_codes"], inner["packed_scales"], packing)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"<{self.packing.name} of shape {list(self.shape)}, stored as {self.packing.precision}>"


def pack(
    name: str, values: Tensor, dtype: torch.dtype, precision: FrozenPrecision, device: torch.device
) -> PackedWeight:
    """Packs `values.to(dtype)` on the device, a few rows at a time."""
    columns = values.shape[-1]
    rows = values.reshape(-1, columns)
    code_count, code_type, scale_count = packed_row(precision, columns)
    codes = torch.empty(len(rows), code_count, dtype=code_type, device=device)
    scales = torch.empty(len(rows), scale_count, dtype=torch.float32, device=device)
    step = max(_CHUNK // columns, 1)
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        chunk = rows[part].to(device).to(dtype)
        codes[part], scales[part] = pack_rows(precision, chunk)
        if precision == "fp16" and (codes[part].isinf() & chunk.isfinite()).any():
            raise HetPipeError(f"spec.frozenPrecision: {name} has values that are too large for fp16; use bf16")
    outer = values.shape[:-1]
    packing = Packing(name, precision, columns, dtype)
    return PackedWeight(codes.view(*outer, code_count), scales.view(*outer, scale_count), packing)


def _without_unpacking(func: Any, weight: PackedWeight, args: Any, kwargs: Any) -> Tensor | None:
    if weight.packing.unpacked:
        return None
    transposed, rank = weight.packing.transposed, weight.dim()
    if func in (aten.detach.default, aten.alias.default):
        return weight.changed()
    if func is aten.t.default or (func is aten.transpose.int and {a % rank for a in args} == {rank - 2, rank - 1}):
        return weight.changed(transposed=not transposed)
    if func is aten.permute.default and [a % rank for a in args[0]] == [*range(rank - 2), rank - 1, rank - 2]:
        return weight.changed(transposed=not transposed)
    if func is aten.select.int and rank > 2 and args[0] % rank == 0:  # one expert of many
        return weight.changed(lambda part: part[args[1]])
    if func is aten.embedding.default and not transposed:
        return (
            weight.changed(lambda part: func(part, args[0].reshape(-1))).unpack().view(*args[0].shape, weight.shape[1])
        )
    if func is aten._to_copy.default and kwargs.get("memory_format") in (None, torch.preserve_format):
        dtype, device = kwargs.get("dtype") or weight.dtype, kwargs.get("device") or weight.device
        if dtype.is_floating_point and dtype.itemsize > 1:
            return weight.changed(lambda part: part.to(device), dtype=dtype)
    return None


def _read_only_view(values: Tensor, packing: Packing) -> PackedWeight:
    """A write to a plain view would go to a temporary, and be lost without a sign."""
    return PackedWeight(values, values.new_empty(0), packing._replace(unpacked=True, dtype=values.dtype))


def _refuse_writing(func: Any, args: Any, kwargs: Any) -> None:
    for position, argument in enumerate(func._schema.arguments):
        if argument.alias_info is not None and argument.alias_info.is_write:
            for target in tree_leaves(args[position] if position < len(args) else kwargs.get(argument.name)):
                if isinstance(target, PackedWeight):
                    raise _read_only(target)


def _read_only(weight: PackedWeight) -> HetPipeError:
    return HetPipeError(
        f"the task's code changes {weight.packing.name}, which spec.frozenPrecision stores as "
        f"{weight.packing.precision} because it is frozen; make it a buffer, or leave frozenPrecision out"
    )
