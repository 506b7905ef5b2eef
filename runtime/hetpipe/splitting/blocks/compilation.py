"""Turns `torch.compile` off for a while, so that compiled functions run eagerly.

A stage does so between any two blocks. `torch.compiler.set_stance` takes too long for that, so this sets the variable
behind it. `torch.cond` cannot do without the compiler, and becomes a plain branch meanwhile.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

Compilation = tuple[Any, Callable[..., Any]]
"""The compiler's stance, or None if the compiler is not imported, and `torch.cond`."""

_EVAL_FRAME = "torch._dynamo.eval_frame"


def turn_compilation_off() -> Compilation:
    """Returns what `restore_compilation` needs."""
    stance, cond = None, torch.cond
    if compiler := sys.modules.get(_EVAL_FRAME):
        stance, vars(compiler)["_stance"] = compiler._stance, _eager_stance()
    vars(torch)["cond"] = _branch
    return stance, cond


def restore_compilation(before: Compilation) -> None:
    stance, vars(torch)["cond"] = before
    if stance is not None:
        vars(sys.modules[_EVAL_FRAME])["_stance"] = stance


@contextmanager
def compilation_off() -> Iterator[None]:
    before = turn_compilation_off()
    try:
        yield
    finally:
        restore_compilation(before)


@functools.cache
def _eager_stance() -> Any:
    return sys.modules[_EVAL_FRAME].DynamoStance("force_eager")


def _branch(pred: Any, true_fn: Callable[..., Any], false_fn: Callable[..., Any], operands: Any = ()) -> Any:
    return (true_fn if pred else false_fn)(*operands)
