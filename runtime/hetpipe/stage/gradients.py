"""Adds up the gradients of one optimizer step, and measures them without waiting for the card more than once."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor, nn


class GradientSum:
    """Autograd itself adds up in `.grad`, which takes no second buffer. Narrower types are added up here instead."""

    def __init__(self, parameters: Mapping[str, nn.Parameter], dtype: torch.dtype) -> None:
        self._parameters, self._dtype = parameters, dtype
        self._sums: dict[str, Tensor] = {}

    def collect(self) -> None:
        """Call it after each backward pass that is not the step's last."""
        for name, parameter in self._parameters.items():
            if parameter.dtype != self._dtype:
                self._move(name, parameter)

    def add(self, name: str, gradient: Tensor) -> None:
        """It may keep `gradient`, and change it."""
        gradient, earlier = gradient.to(self._dtype), self._sums.get(name)
        if earlier is None:
            self._sums[name] = gradient
        else:  # a sparse tensor cannot take in a dense one
            self._sums[name] = gradient.add_(earlier) if earlier.is_sparse else earlier.add_(gradient)

    def take(self) -> dict[str, Tensor]:
        """The sums in the order of the parameters. A weight that got no gradient has none."""
        sums = {}
        for name, parameter in self._parameters.items():
            if name in self._sums or parameter.dtype != self._dtype:
                self._move(name, parameter)
                gradient = self._sums.pop(name, None)
            else:
                gradient, parameter.grad = parameter.grad, None
            if gradient is not None:
                sums[name] = gradient
        return sums

    def _move(self, name: str, parameter: nn.Parameter) -> None:
        if (gradient := parameter.grad) is not None:
            parameter.grad = None
            self.add(name, gradient)


def gradient_norm(gradients: Iterable[Tensor]) -> Tensor | float:
    """What torch's `get_total_norm` gives. A stage's gradients share a device and type, so it need not group them."""
    dense = [gradient.coalesce().values() if gradient.is_sparse else gradient for gradient in gradients]
    norm: Tensor | float = torch.linalg.vector_norm(torch.stack(torch._foreach_norm(dense))) if dense else 0.0
    return norm


def clip_factor(norm: float, limit: float) -> float:
    """The factor that torch's `clip_grad_norm_` applies. A limit of 0 means no clipping."""
    return min(1.0, limit / (norm + 1e-6)) if limit else 1.0


def read_numbers(values: Sequence[Tensor | float]) -> list[float]:
    """Those that are on a card come in one transfer."""
    on_card = {at: value for at, value in enumerate(values) if isinstance(value, Tensor) and value.is_cuda}
    read = torch.stack([value.double() for value in on_card.values()]).tolist() if on_card else []
    numbers = dict(zip(on_card, read, strict=True))
    return [numbers[at] if at in numbers else float(value) for at, value in enumerate(values)]
