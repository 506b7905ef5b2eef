"""A stage's trainable weights as one flat tensor, and the versions of it that minibatches use."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hetpipe.failures import Failure
from hetpipe_core.api.job import WeightVersion
from hetpipe_core.errors import HetPipeError


class Checkout(NamedTuple):
    """The weights of one minibatch, from its forward pass to its backward pass."""

    leaves: Mapping[str, Tensor]
    """These get the gradients."""
    dtypes: Mapping[str, torch.dtype]

    def for_model(self) -> Mapping[str, Tensor]:
        if not self.dtypes:
            return self.leaves
        return {name: leaf.to(self.dtypes.get(name, leaf.dtype)) for name, leaf in self.leaves.items()}

    def take_gradients(self) -> dict[str, Tensor]:
        gradients = {name: leaf.grad for name, leaf in self.leaves.items() if leaf.grad is not None}
        for leaf in self.leaves.values():
            leaf.grad = None
        return gradients


def master_dtype(model: nn.Module) -> torch.dtype:
    trained = {name: parameter.dtype for name, parameter in model.named_parameters() if parameter.requires_grad}
    for name, dtype in trained.items():
        if dtype.is_complex:
            raise HetPipeError(f"parameter {name} is complex; store it as a real tensor and use view_as_complex")
    return torch.float64 if torch.float64 in trained.values() else torch.float32


class Weights:
    """`parameters` are views of `flat`, so the optimizer's steps land in it.

    With `stash`, each minibatch gets a copy, because the weights change before its backward pass. Without it the
    minibatch uses the parameters themselves.
    """

    def __init__(
        self,
        trainable: Mapping[str, nn.Parameter],
        dtype: torch.dtype,
        device: torch.device,
        version: WeightVersion = "newest",
        stash: bool = False,
        history: bool = False,
    ) -> None:
        self.stash = stash
        self.updates = 0
        self._shapes = {name: parameter.shape for name, parameter in trainable.items()}
        self._dtypes = {name: parameter.dtype for name, parameter in trainable.items() if parameter.dtype != dtype}
        self.flat = torch.empty(sum(p.numel() for p in trainable.values()), dtype=dtype, device=device)
        self.parameters: dict[str, nn.Parameter] = {}
        for name, view in self.split(self.flat).items():
            view.copy_(trainable[name].detach())
            self.parameters[name] = nn.Parameter() if name in self._dtypes else trainable[name]
            self.parameters[name].data = view
        self._last_update = torch.zeros_like(self.flat) if stash and version == "predicted" else None
        self._history: dict[int, Tensor] | None = {} if history else None
        self._copy: Tensor | None = None

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        parts = flat.split([shape.numel() for shape in self._shapes.values()]) if self._shapes else ()
        return {name: part.view(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=True)}

    def current(self) -> Checkout:
        return Checkout(self.parameters, self._dtypes)

    def checkout(self, ahead: int, updates: int | None = None) -> Checkout:
        """`ahead` updates will be applied before this minibatch's backward pass. `updates` asks for an old version."""
        if self._history is not None and updates is not None:
            self._history = {count: flat for count, flat in self._history.items() if count >= updates}
            if updates < self.updates:
                return self._lend(self._history[updates])
        if not self.stash:
            return self.current()
        if self._last_update is not None and ahead:
            return self._lend(torch.add(self.flat, self._last_update, alpha=ahead))
        if self._copy is None:
            self._copy = self.flat.clone()
        return self._lend(self._copy)

    @contextmanager
    def updating(self, skipped: bool) -> Iterator[None]:
        """Wraps each minibatch's optimizer step. A skipped one counts too, so that all stages number versions alike."""
        if self._history is not None:
            self._history[self.updates] = self.flat.clone() if self._copy is None else self._copy
        if self._last_update is not None and not skipped:
            self._last_update.copy_(self.flat)
        yield
        if self._last_update is not None and not skipped:
            torch.sub(self.flat, self._last_update, out=self._last_update)
        self.updates += 1
        self._copy = None

    def rebase(self, parts: list[Tensor], base: Tensor, pulled: Tensor) -> None:
        """Replace the `base` that these views of `flat` were built on, and keep the updates made since."""
        bases = list(base.split_with_sizes([part.numel() for part in parts]))
        kept = self._history or {}
        for count, flat in kept.items():  # a stage that keeps versions has one fragment
            kept[count] = flat.clone()  # a minibatch may be using it
            parts, bases = [*parts, kept[count]], [*bases, base]
        torch._foreach_sub_(parts, bases)
        base.copy_(pulled, non_blocking=True)
        torch._foreach_add_(parts, bases)
        self._copy = None

    def check(self) -> None:
        if not self.flat.sum().isfinite():
            for name, value in self.parameters.items():
                if not value.isfinite().all():
                    message = f"an optimizer step made {name} NaN or infinite; try a lower learning rate"
                    raise Failure("NotFinite", message)

    def _lend(self, flat: Tensor) -> Checkout:
        return Checkout({name: view.requires_grad_() for name, view in self.split(flat).items()}, self._dtypes)
