"""A stage's trainable weights: the masters that the optimizer steps, and the versions that minibatches use.

The model keeps the user's own Parameter objects, with their hooks and attributes. Only their `.data` moves: it points
at a minibatch's version during that minibatch's passes, and at the masters during an optimizer step.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn
from torch.autograd.grad_mode import _unsafe_preserve_version_counter

from hetpipe.failures import Failure
from hetpipe.stage.flat import FlatIndex
from hetpipe_core.api.job import WeightVersion
from hetpipe_core.errors import HetPipeError

Version = Mapping[str, Tensor]
"""A value for each weight, in the model's own types."""


def master_dtype(model: nn.Module) -> torch.dtype:
    trained = {name: parameter.dtype for name, parameter in model.named_parameters() if parameter.requires_grad}
    for name, dtype in trained.items():
        if dtype.is_complex:
            raise HetPipeError(f"parameter {name} is complex; store it as a real tensor and use view_as_complex")
    return torch.float64 if torch.float64 in trained.values() else torch.float32


class Weights:
    """With `stash`, each minibatch gets a copy, because the masters change before its backward pass.

    With `history`, old versions are kept until a minibatch asks for a later one.
    """

    def __init__(
        self,
        trainable: Mapping[str, nn.Parameter],
        dtype: torch.dtype,
        version: WeightVersion = "newest",
        stash: bool = False,
        history: bool = False,
    ) -> None:
        self.parameters, self.dtype, self.stash = dict(trainable), dtype, stash
        self.updates = 0
        self.model_dtypes = {name: weight.dtype for name, weight in trainable.items() if weight.dtype != dtype}
        """Of the weights that the model holds in another type than their masters."""
        self.masters: dict[str, Tensor] = {}
        for name, parameter in trainable.items():
            # A copy of its own is aligned as kernels want it, keeps channels_last, and is not mapped from a file.
            parameter.data = self.masters[name] = parameter.data.to(dtype, copy=True)
        self._in_use: Version = self.masters
        self._newest: Version | None = None
        self._history: dict[int, dict[str, Tensor]] | None = {} if history else None
        self._way_back: list[Tensor] = []
        """The masters before the last update, less the masters after it."""
        if stash and version == "predicted":
            self._way_back = [torch.zeros_like(master) for master in self.masters.values()]

    def checkout(self, ahead: int = 0, updates: int | None = None) -> Version:
        """`ahead` updates will be applied before this minibatch's backward pass. `updates` asks for an old version."""
        if self._history is not None and updates is not None:
            self._history = {count: kept for count, kept in self._history.items() if count >= updates}
            if updates < self.updates:
                return self._as_model(self._history[updates], copy=False)
        if self._way_back and ahead:
            predicted = torch._foreach_add(list(self.masters.values()), self._way_back, alpha=-ahead)
            return self._as_model(dict(zip(self.masters, predicted, strict=True)), copy=False)
        if not (self.stash or self.model_dtypes):
            return self.masters
        if self._newest is None:
            self._newest = self._as_model(self.masters, copy=self.stash)
        return self._newest

    def use(self, version: Version) -> None:
        """Make the model compute with this version."""
        if version is not self._in_use:
            for name, parameter in self.parameters.items():
                parameter.data = version[name]
            self._in_use = version

    def use_masters(self) -> None:
        """Point the parameters at the masters, and keep what the user's code has written to them meanwhile."""
        if self._in_use is self.masters or (self._in_use is self._newest and not self.stash):
            self._keep_writes()
        self.use(self.masters)
        self._newest = None

    @contextmanager
    def updating(self, skipped: bool = False) -> Iterator[None]:
        """Wraps each optimizer step. A skipped one counts too, so that all stages number their versions alike."""
        self.use_masters()
        masters = list(self.masters.values())
        if self._history is not None:
            self._history[self.updates] = {name: master.clone() for name, master in self.masters.items()}
        if self._way_back and not skipped:
            torch._foreach_copy_(self._way_back, masters)
        # Autograd would take the step for a change to what minibatches in flight have saved, but they saved copies.
        with _unsafe_preserve_version_counter(tuple(self.parameters.values())) if self.stash else nullcontext():
            yield
        self._keep_writes()
        if self._way_back and not skipped:
            torch._foreach_sub_(self._way_back, masters)
        self.updates += 1

    def rebase(self, index: FlatIndex, base: Tensor, pulled: Tensor) -> None:
        """Replace the `base` that these values were built on, and keep the updates made since. Both are on the host."""
        self.use_masters()
        kept = self._history or {}
        for count, old in kept.items():
            kept[count] = {name: value.clone() for name, value in old.items()}  # a minibatch may be using it
        for version in (self.masters, *kept.values()):
            index.rebase(version, base, pulled)

    def check(self) -> None:
        """It waits for the card, so it is for a stage at rest or in trouble."""
        sums = [master.sum() for master in self.masters.values()]
        if sums and not torch.stack(sums).isfinite().all():
            for name, master in self.masters.items():
                if not master.isfinite().all():
                    raise not_finite_weight(name)

    def _as_model(self, values: Mapping[str, Tensor], copy: bool) -> Version:
        if not self.model_dtypes:
            return dict(zip(values, map(Tensor.clone, values.values()), strict=True)) if copy else values
        return {name: value.to(self.model_dtypes.get(name, self.dtype), copy=copy) for name, value in values.items()}

    def _keep_writes(self) -> None:
        """An optimizer, a forward pass or an RNN's flatten_parameters may have assigned to `.data`, or clamped it."""
        if _addresses(self.parameters) == _addresses(self.masters):
            return
        for name, parameter in self.parameters.items():
            master = self.masters[name]
            if parameter.data_ptr() == master.data_ptr():
                continue
            now = parameter.data
            if now.shape != master.shape:
                raise HetPipeError(f"the task's code changed the shape of {name} while training")
            if now.dtype == master.dtype:
                master.copy_(now)
            else:  # where it is only the master rounded, the master knows better
                torch.where(now == master.to(now.dtype), master, now, out=master)
            parameter.data = master


def _addresses(tensors: Mapping[str, Tensor]) -> list[int]:
    return list(map(Tensor.data_ptr, tensors.values()))


def not_finite_weight(name: str) -> Failure:
    return Failure("NotFinite", f"an optimizer step made {name} NaN or infinite; try a lower learning rate")


@contextmanager
def refusing_writes(parameters: Mapping[str, nn.Parameter]) -> Iterator[None]:
    """Wraps a forward pass on a copy of the weights, where a write to them would be lost. It waits for the card."""
    before = {name: parameter.detach().abs().sum(dtype=torch.float32) for name, parameter in parameters.items()}
    yield
    for name, parameter in parameters.items():
        if before[name] != parameter.detach().abs().sum(dtype=torch.float32) and before[name].isfinite():
            raise HetPipeError(
                f"the model's forward pass changes the parameter {name}, which a stage with several minibatches in "
                "flight cannot keep; set spec.plan.inFlight to 1, or change it in a hook of the optimizer"
            )
