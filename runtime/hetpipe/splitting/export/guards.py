"""Decides whether a graph that was exported from one batch is right for another."""

import pickle
from collections.abc import Mapping, Sequence
from traceback import FrameSummary
from typing import Any

import torch
from torch import Tensor

from hetpipe.splitting.refusal import describe_line, is_model_code


def is_input(leaf: Any) -> bool:
    """Whether a leaf of a batch is fed to the graph. Any other is baked into it, if it is read at all."""
    return isinstance(leaf, Tensor) or type(leaf) is int


def graph_inputs(leaves: Mapping[str, Any], device: torch.device) -> list[Any]:
    return [_placed(leaf, device) for leaf in leaves.values() if is_input(leaf)]


class Guard:
    def __init__(self, example: Mapping[str, Any], traced: Sequence[Any], unread: set[str]) -> None:
        """`traced` are the symbolic stand-ins for the inputs among the leaves of `example`."""
        from torch.fx.experimental.symbolic_shapes import SYMPY_INTERP  # it loads sympy, which servers do not need

        self._functions, self._unread = SYMPY_INTERP, unread
        self._build = self._describe(example)
        sizes = _sizes(traced)
        symbolic = [size for size in sizes if isinstance(size, torch.SymInt)]
        # Tracing takes it for granted that a symbolic size is neither 0 nor 1.
        terms = [
            f"L['t{index}'] >= 2" if _is_free(size) else f"L['t{index}'] == {int(size)}"
            for index, size in enumerate(sizes)
        ]
        self.narrowed_at: str | None = None
        """The model's line that tied the graph to one size."""
        if symbolic:
            shape_env = symbolic[0].node.shape_env
            terms.append(shape_env.produce_guards_expression(sizes, ignore_static=False) or "True")
            self.narrowed_at = _narrowing_line(shape_env)
        self._condition = compile(" and ".join(terms) or "True", "<guard>", "eval")

    def admits(self, leaves: Mapping[str, Any]) -> bool:
        if self._describe(leaves) != self._build:
            return False
        sizes = _sizes([leaf for leaf in leaves.values() if is_input(leaf)])
        named = {f"t{index}": size for index, size in enumerate(sizes)}
        return bool(eval(self._condition, self._functions, {"L": named}))

    def fingerprint(self, leaves: Mapping[str, Any]) -> object:
        """Equal for batches that no graph could tell apart."""
        return tuple(self._describe(leaves)), tuple(_sizes([leaf for leaf in leaves.values() if is_input(leaf)]))

    def baked(self) -> list[str]:
        """The leaves whose values are part of the graph."""
        return [path for path, _, detail in self._build if isinstance(detail, bytes)]

    def _describe(self, leaves: Mapping[str, Any]) -> list[tuple[str, type, Any]]:
        return [(path, type(leaf), self._detail(path, leaf)) for path, leaf in leaves.items()]

    def _detail(self, path: str, leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.dtype, leaf.dim(), leaf.layout
        if is_input(leaf) or leaf is None or path in self._unread:
            return None
        try:
            return pickle.dumps(leaf)  # only ever compared
        except Exception:
            return repr(leaf).encode()


def _placed(leaf: Any, device: torch.device) -> Any:
    if not isinstance(leaf, Tensor):
        return leaf
    return (leaf.contiguous() if leaf.layout == torch.strided else leaf).detach().to(device, non_blocking=True)


def _sizes(inputs: Sequence[Any]) -> list[Any]:
    return [size for value in inputs for size in (value.shape if isinstance(value, Tensor) else [value])]


def _is_free(size: Any) -> bool:
    return isinstance(size, torch.SymInt) and not size.node.expr.is_number


def _narrowing_line(shape_env: Any) -> str | None:
    for guard in shape_env.guards:
        frame = guard.sloc.framework_loc
        fixes_a_size = guard.expr.is_Equality and guard.expr.rhs.is_number
        if fixes_a_size and isinstance(frame, FrameSummary) and is_model_code(frame.filename):
            return describe_line(frame.filename, frame.lineno)
    return None
