"""Changes what a tensor holds while it stays the same Python object, with its hooks and attributes.

Optimizers, closures and tied modules all refer to the user's own Parameter objects, so these are never replaced.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from hetpipe.weights.subclasses import companions, inner_tensors, is_wrapper


@contextmanager
def unobserved() -> Iterator[None]:
    """Real tensors and plain calls, also when a weight is first needed in the middle of a trace or an evaluation."""
    with (
        torch._C.DisableTorchFunction(),
        torch.utils._python_dispatch._disable_current_modes(),
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        yield


def become(tensor: Tensor, content: Tensor) -> None:
    """Makes `tensor` hold `content`, which may be on another device or of another kind."""
    with unobserved():
        if is_wrapper(tensor) or is_wrapper(content) or tensor.is_meta or content.is_meta:
            _swap(tensor, content.detach())
        else:
            Tensor.data.__set__(tensor, content)  # type: ignore[attr-defined]


def move(tensor: Tensor, device: torch.device) -> None:
    if tensor.device == device:
        return
    with unobserved():
        become(tensor, tensor.detach().to(device))
        for companion in companions(tensor):
            is_codes = companion is vars(tensor).get("CB")
            become(companion, tensor.detach() if is_codes else companion.to(device))


def _swap(tensor: Tensor, content: Tensor) -> None:
    """Assigning to `.data` cannot cross between plain tensors, wrappers and the meta device."""
    is_parameter = isinstance(tensor, nn.Parameter)
    if is_wrapper(tensor):
        for attribute in [*inner_tensors(tensor), "_is_param"]:
            vars(tensor).pop(attribute, None)
        tensor.__class__ = nn.Parameter if is_parameter else Tensor
    torch._C._swap_tensor_impl(tensor, content.requires_grad_(tensor.requires_grad))
    if is_wrapper(content):
        tensor.__class__ = type(content)
        vars(tensor).update(vars(content), _is_param=is_parameter)
    for table in ("_backward_hooks", "_post_accumulate_grad_hooks"):
        if hooks := getattr(tensor, table):
            setattr(tensor, table, hooks)  # registers them with the new implementation


class Contents:
    """What a tensor holds now. It keeps the storage alive, and copies nothing."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor, self._class, self._attributes = tensor, type(tensor), dict(vars(tensor))
        with unobserved():
            self._content, self._gradient = tensor.detach(), tensor.grad if tensor.is_leaf else None
        self._companions = [Contents(companion) for companion in companions(tensor)]

    def put_back(self) -> None:
        tensor = self._tensor
        become(tensor, self._content)
        tensor.__class__ = self._class
        vars(tensor).clear()
        vars(tensor).update(self._attributes)
        with unobserved():
            tensor.grad = self._gradient
        for companion in self._companions:
            companion.put_back()
