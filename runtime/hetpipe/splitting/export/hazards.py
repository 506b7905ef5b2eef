"""Mends or refuses the calls and hooks that export would get wrong without a word."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from hetpipe.splitting.refusal import Unsplittable, describe_line, model_line
from hetpipe.weights.model_tensors import ModelTensors

_USE_A_FUNCTION = "change the gradient in a custom autograd.Function"
_REFUSED: dict[Any, tuple[str, str]] = {
    Tensor.register_hook: ("it registers a hook on a tensor's gradient", _USE_A_FUNCTION),
    Tensor.backward: ("it calls backward itself", "only return the loss"),
    torch.autograd.backward: ("it calls backward itself", "only return the loss"),
    torch.autograd.grad: ("it takes gradients inside the loss", "compute that term without autograd"),
    Tensor.data.__set__: ("it assigns to a tensor's .data", "use copy_ on a buffer"),  # type: ignore[attr-defined]
}

# Export cannot follow `x.data`, and `detach` differs from it once the result is changed in place.
_library = torch.library.Library("hetpipe", "FRAGMENT")
_library.define("data(Tensor(a) self) -> Tensor(a)")
_library.impl("data", lambda tensor: tensor.data, "CompositeImplicitAutograd")


class Watch(TorchFunctionMode):
    """Sees each torch call of the model's code while it is traced."""

    def __init__(self, tensors: ModelTensors) -> None:
        super().__init__()
        # Code that kept its own reference to a weight, in a list or a closure, must read the traced one.
        self._traced = {id(tensors.tensors[name]): tensors.current(name) for name in tensors.slots}
        self._draws: dict[int, Tensor] = {}
        self._never: dict[int, Tensor] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in _REFUSED:
            raise Unsplittable(*_REFUSED[func], model_line())
        if func is Tensor.__bool__ and id(args[0]) in self._never:
            return False
        if any(id(item) in self._traced for item in pytree.tree_leaves((args, kwargs))):
            args, kwargs = pytree.tree_map(lambda item: self._traced.get(id(item), item), (args, kwargs))
        if isinstance((kwargs or {}).get("generator"), torch.Generator):
            raise Unsplittable("it draws from a torch.Generator of its own", "use torch's default one", model_line())
        if func == Tensor.data.__get__:  # type: ignore[attr-defined]
            func = torch.ops.hetpipe.data.default
        result = func(*args, **(kwargs or {}))
        self._note_layer_drop(func, args, result)
        return result

    def _note_layer_drop(self, func: Callable[..., Any], args: Sequence[Any], result: Any) -> None:
        """`if torch.rand([]) < 0.0`, as in every model with LayerDrop turned off, is no real branch."""
        if func is torch.rand:
            self._draws[id(result)] = result
        elif func in (Tensor.lt, Tensor.__lt__) and id(args[0]) in self._draws and _is_zero(args[1]):
            self._never[id(result)] = result


def _is_zero(value: Any) -> bool:
    return type(value) in (int, float) and value == 0


def refuse_module_hooks(model: nn.Module, is_cut: Callable[[nn.Module], bool] = lambda _: True) -> None:
    for path, module in model.named_modules(prefix="model"):
        for hook in [*module._backward_hooks.values(), *module._backward_pre_hooks.values()] if is_cut(module) else ():
            raise Unsplittable(f"{path} has a backward hook", _USE_A_FUNCTION, _definition(hook))


def refuse_hooks_on_ties(ties: Iterable[str], tensors: ModelTensors) -> None:
    """Each stage would call the hook with its own part of the gradient."""
    for name in ties:
        parameter = tensors.trainable[name]
        for table in (parameter._backward_hooks, parameter._post_accumulate_grad_hooks):
            for hook in (table or {}).values():
                cause = f"model.{name} has a backward hook, and several layers use it"
                raise Unsplittable(cause, "change its gradient in the optimizer's step", _definition(hook))


def _definition(hook: Callable[..., Any]) -> str | None:
    code = getattr(inspect.unwrap(hook), "__code__", None)
    return describe_line(code.co_filename, code.co_firstlineno) if code else None
