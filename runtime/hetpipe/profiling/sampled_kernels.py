"""Makes a pass of any size affordable on a CPU core, by computing only a corner of each large product.

The pass allocates what a real one would, and its time is that of the corners, scaled up. Its values mean nothing.
"""

import math
import time
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from hetpipe.splitting.checks.kernels import HALF_TYPES, WideKernels, widened

aten = torch.ops.aten
CORNER_OPERATIONS = 2**30
"""Multiplications, which take a core some 30 ms in 32 bits."""
HALF_SLOWDOWN = 16
_ROWS = 256
_ALIGNMENT = 16
_PRODUCTS = (aten.mm.default, aten.bmm.default, aten.addmm.default, aten.baddbmm.default)
_GROUPED_PRODUCT = aten._grouped_mm.default
_ATTENTION = aten._scaled_dot_product_flash_attention_for_cpu.default
_ATTENTION_BACKWARD = aten._scaled_dot_product_flash_attention_for_cpu_backward.default


class SampledKernels(WideKernels):
    """With `wide`, 16-bit products are timed in 32 bits, as suits a core that stands in for a card."""

    def __init__(self, wide: bool) -> None:
        super().__init__()
        self._wide = wide
        self._skipped_seconds = 0.0

    def take_skipped_seconds(self) -> float:
        """What the parts that were left out since the last call would have taken."""
        seconds, self._skipped_seconds = self._skipped_seconds, 0.0
        return seconds

    def run(self, kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if kernel in _PRODUCTS and all(arg.layout == torch.strided for arg in args):
            return self._product(kernel, args, kwargs)
        if kernel is _GROUPED_PRODUCT:
            return self._grouped_product(args, kwargs)
        if kernel in (_ATTENTION, _ATTENTION_BACKWARD):
            return self._attention(kernel, args, kwargs)
        return self._in_full(kernel, args, kwargs)

    def _product(self, kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        left, right = args[-2:]
        operations, allowed = left.numel() * right.shape[-1], self._allowed(left)
        if operations <= 2 * allowed:
            return self._in_full(kernel, args, kwargs)
        stack = (slice(1),) * (left.dim() - 2)
        rows = left[(*stack, slice(_ROWS))]
        columns = right[(*stack, slice(None), slice(_columns(allowed, rows)))]
        self._time(operations / (rows.numel() * columns.shape[-1]), torch.matmul, [rows, columns], {})
        return _filled(left, (*left.shape[:-1], right.shape[-1]))

    def _grouped_product(self, args: list[Any], kwargs: dict[str, Any]) -> Any:
        """That of routed experts. Their rows are grouped by offsets, so only columns can be left out."""
        left, right, *rest = args
        allowed = self._allowed(left)
        if left.dim() != 2 or left.numel() * right.shape[-1] <= 2 * allowed:
            return self._in_full(_GROUPED_PRODUCT, args, kwargs)
        columns = right[..., : _columns(allowed, left)]
        corner = self._time(right.shape[-1] / columns.shape[-1], _GROUPED_PRODUCT, [left, columns, *rest], kwargs)
        return _filled(left, (*corner.shape[:-1], right.shape[-1]))

    def _attention(self, kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        query, key, value = args[:3] if kernel is _ATTENTION else args[1:4]
        if query.numel() * key.shape[-2] <= self._allowed(query):
            return self._in_full(kernel, args, kwargs)
        one_head = tree_map_only(Tensor, lambda tensor: tensor[:1, :1] if tensor.dim() > 2 else tensor, (args, kwargs))
        corner = self._time(math.prod(query.shape[:2]), kernel, *one_head)
        if kernel is _ATTENTION:
            return torch.empty_like(query).copy_(corner[0]), _filled(corner[1], query.shape[:3])
        return tuple(torch.empty_like(like).copy_(head) for like, head in zip((query, key, value), corner, strict=True))

    def _in_full(self, kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        return super().run(kernel, args, kwargs) if self._wide else kernel(*args, **kwargs)

    def _allowed(self, operand: Tensor) -> int:
        slow = operand.dtype in HALF_TYPES and not self._wide
        return CORNER_OPERATIONS // HALF_SLOWDOWN if slow else CORNER_OPERATIONS

    def _time(self, corners: float, kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if self._wide:
            args, kwargs = tree_map_only(Tensor, widened, (args, kwargs))
        began = time.thread_time()
        result = kernel(*args, **kwargs)
        self._skipped_seconds += (corners - 1) * (time.thread_time() - began)
        return result


def _columns(allowed: int, rows: Tensor) -> int:
    return max(1, allowed // rows.numel() // _ALIGNMENT) * _ALIGNMENT


def _filled(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """With small, varied values, since zeros and denormal numbers would change the time of later kernels."""
    return like.new_empty(shape).copy_(torch.arange(shape[-1]).sin() / 10)
