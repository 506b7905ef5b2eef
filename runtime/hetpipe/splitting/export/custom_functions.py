"""Keeps custom `autograd.Function`s whole. Export would trace through their forward and lose their backward.

While a model is traced, each call becomes one opaque operator. The graph then calls the real function in its place.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import _SingleLevelFunction
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import CheckpointFunction

from hetpipe.splitting.refusal import Unsplittable, model_line

_PLAIN = (type(None), bool, int, float, str, Enum, torch.dtype, torch.device, slice)
_BEHIND_OPERATORS = ("torch._library.", "torch._higher_order_ops.")
"""Functions made here give an operator its backward, and the graph keeps that operator."""
_HOLE = object()
_calls: ContextVar[list["FunctionCall"]] = ContextVar("calls")
_inside: ContextVar[bool] = ContextVar("inside", default=False)


@dataclass
class FunctionCall:
    """One call of a function, with holes for the arguments that change from batch to batch."""

    function: Any
    arguments: list[Any]
    structure: pytree.TreeSpec
    returned: list[Any] = field(default_factory=list)
    """Its results while tracing, with holes for the tensors."""
    single: bool = True

    def __call__(self, tensors: Sequence[Tensor], sizes: Sequence[int]) -> list[Tensor]:
        return [result for result in self.apply(tensors, sizes) if isinstance(result, Tensor)]

    def apply(self, tensors: Sequence[Tensor], sizes: Sequence[int]) -> tuple[Any, ...]:
        supply = {Tensor: iter(tensors), torch.SymInt: iter(sizes)}
        flat = [next(supply[item]) if item is Tensor or item is torch.SymInt else item for item in self.arguments]
        arguments, keywords = pytree.tree_unflatten(flat, self.structure)
        results = self.function.apply(*arguments, **keywords)
        self.single = not isinstance(results, tuple)
        return (results,) if self.single else tuple(results)


_library = torch.library.Library("hetpipe", "FRAGMENT")
_library.define("function(int call, Tensor[] tensors, SymInt[] sizes) -> Tensor[]")
OPERATOR = torch.ops.hetpipe.function.default


def _trace_call(number: int, tensors: list[Tensor], sizes: list[int]) -> list[Tensor]:
    call = _calls.get()[number]
    versions = [tensor._version for tensor in tensors]
    token = _inside.set(True)
    try:
        results = call.apply(tensors, sizes)
    finally:
        _inside.reset(token)
    name = call.function.__name__
    if versions != [tensor._version for tensor in tensors]:
        raise Unsplittable(f"the autograd.Function {name} changes an input in place", "return a copy", model_line())
    if not all(result is None or isinstance(result, Tensor) for result in results):
        raise Unsplittable(f"the autograd.Function {name} returns more than tensors", line=model_line())
    call.returned = [result if result is None else _HOLE for result in results]
    return [result.detach() for result in results if result is not None]


torch.library.register_fake(OPERATOR, _trace_call, lib=_library)


def _apply(cls: Any, *arguments: Any, **keywords: Any) -> Any:
    if _calls.get(None) is None or _inside.get() or cls.__module__.startswith(_BEHIND_OPERATORS):
        return super(_SingleLevelFunction, cls).apply(*arguments, **keywords)
    if cls is CheckpointFunction:  # the same gradients either way; plan.recompute saves the memory
        return arguments[0](*arguments[2:])
    flat, structure = pytree.tree_flatten((arguments, keywords))
    for item in flat:
        if not isinstance(item, (Tensor, torch.SymInt, *_PLAIN)):
            cause = f"the autograd.Function {cls.__name__} is given a {type(item).__name__}"
            raise Unsplittable(cause, "pass it only tensors, sizes and constants", model_line())
    holes = [
        Tensor if isinstance(item, Tensor) else torch.SymInt if isinstance(item, torch.SymInt) else item
        for item in flat
    ]
    calls = _calls.get()
    calls.append(call := FunctionCall(cls, holes, structure))
    tensors = [item for item in flat if isinstance(item, Tensor)]
    made = iter(OPERATOR(len(calls) - 1, tensors, [item for item in flat if isinstance(item, torch.SymInt)]))
    results = tuple(next(made) if item is _HOLE else None for item in call.returned)
    return results[0] if call.single else results


@contextmanager
def recorded_calls() -> Iterator[list[FunctionCall]]:
    calls: list[FunctionCall] = []
    token = _calls.set(calls)
    try:
        yield calls
    finally:
        _calls.reset(token)


@contextmanager
def functions_kept_whole() -> Iterator[None]:
    # Function.apply goes on to this class, so `alias = MyFunction.apply`, bound at import, is caught too.
    _SingleLevelFunction.apply = classmethod(_apply)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        del _SingleLevelFunction.apply  # type: ignore[attr-defined]
