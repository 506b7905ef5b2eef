"""Changes to torch's kernels that make a check quick and repeatable. None of them is used in training."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
HALF_TYPES = (torch.bfloat16, torch.float16)
_VALUES_AT_ONCE = 2**24
_PRODUCTS = (aten.mm.default, aten.addmm.default)
_OTHER_SLOW_KERNELS = (aten.bmm, aten.baddbmm, aten._grouped_mm, aten.convolution, aten.convolution_backward)
_CONSTANT_NOISE = (aten.rand, aten.rand_like, aten.randn, aten.randn_like)


class PlainKernels(TorchDispatchMode):
    """Sees each kernel that runs on plain tensors. A tensor subclass, such as a quantised weight, unpacks first."""

    supports_higher_order_operators = True

    def __torch_dispatch__(self, func: Any, types: Sequence[Any], args: Any = (), kwargs: Any = None) -> Any:
        if any(kind.__torch_dispatch__ is not Tensor.__torch_dispatch__ for kind in types):
            return NotImplemented
        if isinstance(func, torch._ops.HigherOrderOperator):  # such as flex_attention, which runs as it is
            return func(*args, **(kwargs or {}))
        return self.run(func, list(args), dict(kwargs or {}))

    def run(self, kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError


class WideKernels(PlainKernels):
    """Computes 16-bit products on the CPU in 32 bits, and rounds the result.

    A CPU without 16-bit instructions is otherwise up to fifty times slower.
    """

    def run(self, kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        first = args[0] if args else None
        if isinstance(first, Tensor) and first.is_cpu and first.dtype in HALF_TYPES:
            if kernel in _PRODUCTS and all(arg.layout == torch.strided for arg in args):
                return _wide_product(kernel, args, kwargs)
            if kernel.overloadpacket in _OTHER_SLOW_KERNELS:
                results = kernel(*tree_map_only(Tensor, widened, args), **kwargs)
                return tree_map_only(Tensor, lambda result: result.to(first.dtype), results)
        return kernel(*args, **kwargs)


class SteadyKernels(WideKernels):
    """Also takes the randomness out of dropout and noise, so that a sample gets the same result in any batch.

    Shuffles stay random, since they mix a batch's samples.
    """

    def __init__(self) -> None:
        super().__init__()
        self.rounding = 0.0
        """The relative precision of the coarsest floating-point type that was computed."""

    def run(self, kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
        _switch_off_dropout(kernel, args, kwargs)
        results = _without_noise(kernel, args, super().run(kernel, args, kwargs))
        for result in tree_leaves(results):
            if isinstance(result, Tensor) and result.dtype in (*HALF_TYPES, torch.float32):
                self.rounding = max(self.rounding, torch.finfo(result.dtype).eps)
        return results


def widened(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in HALF_TYPES else tensor


def _wide_product(kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> Tensor:
    """Takes some columns at a time, so that no whole weight is ever held in 32 bits."""
    *bias, left, right = args
    result: Tensor = left.new_empty(left.shape[0], right.shape[1])
    wide = left.float()
    width = max(1, _VALUES_AT_ONCE // max(1, *left.shape))
    for start in range(0, right.shape[1], width):
        columns = slice(start, start + width)
        added = [term.expand_as(result)[:, columns].float() for term in bias]
        result[:, columns] = kernel(*added, wide, right[:, columns].float(), **kwargs)
    return result


def _switch_off_dropout(kernel: Any, args: list[Any], kwargs: dict[str, Any]) -> None:
    """Fused attention and recurrent kernels take their rate as an argument, in both passes."""
    for position, argument in enumerate(kernel._schema.arguments):
        if argument.name in ("dropout_p", "dropout"):
            if position < len(args):
                args[position] = 0.0
            elif argument.name in kwargs:
                kwargs[argument.name] = 0.0


def _without_noise(kernel: Any, args: list[Any], results: Any) -> Any:
    family = kernel.overloadpacket
    if family is aten.native_dropout and args[2] is not False and args[1] < 1:
        return args[0] / (1 - args[1]), results[1].fill_(True)
    if kernel is aten.bernoulli.default:
        return results.copy_(args[0] > 0)
    if family in (aten.bernoulli, aten.bernoulli_, aten.exponential_):
        return results.fill_(1)
    if family in _CONSTANT_NOISE:
        return results.fill_(0.5)
    if family in (aten.uniform_, aten.normal_):
        low, high = args[1:3] + [0.0, 1.0][len(args) - 1 :]  # for normal_, the mean and the deviation
        return results.fill_((low + high) / 2 if family is aten.uniform_ else low + high / 2)
    if family in (aten.randint, aten.randint_like):
        bounds = [0, *(bound for bound in args if isinstance(bound, int))][-2:]
        return results.fill_(sum(bounds) // 2)
    return results
