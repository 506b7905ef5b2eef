"""Gives first values to tensors that were built on the meta device and are in no file, one module at a time."""

import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from hetpipe.randomness import derive_seed, randomness_kept, seed_everything
from hetpipe_core.errors import HetPipeError

_RESET_METHODS = ("reset_parameters", "_reset_parameters")
REPEATED_METHODS = (*_RESET_METHODS, "_init_weights", "reset_lora_parameters")
"""The methods of modules that are called again, to give values to tensors that were built on the meta device."""


class ModuleInitializer:
    """Makes the values of some of a module's own tensors. They depend on the seed and the module's name alone."""

    def __init__(
        self,
        model: nn.Module,
        path: str,
        attributes: Collection[str],
        initialize: Callable[[nn.Module], object] | None,
        seed: int,
    ) -> None:
        steps = path.split(".") if path else []
        self._lineage = [model.get_submodule(".".join(steps[:depth])) for depth in range(len(steps), -1, -1)]
        """The module, its parent, and so on up to the model."""
        self._path, self._initialize, self._seed = path, initialize, derive_seed(seed, "initialize", path)
        self._wanted = {attribute: _on_meta(_table(self._lineage[0], attribute)[attribute]) for attribute in attributes}
        self._vectors: dict[str, Tensor] = {}
        """Kept from the last run, so that a bias does not cost its weight's time again."""

    def values(self, attribute: str) -> Tensor:
        if attribute in self._vectors:
            return self._vectors[attribute].clone()
        made = self._run(blank=0)
        floating = all(tensor.is_floating_point() for tensor in made.values())
        again = made if floating else self._run(blank=1)  # integers have no NaN to show what was left untouched
        for name, tensor in made.items():
            if _has_nan(tensor) if tensor.is_floating_point() else not torch.equal(tensor, again[name]):
                raise HetPipeError(
                    f"Task.model: {self._name(name)} is on the meta device, and nothing fills it. Set it in "
                    "Task.initialize or in its module's reset_parameters, or build it on the CPU"
                )
        self._vectors = {name: tensor.clone() for name, tensor in made.items() if tensor.dim() < 2}
        return made[attribute]

    def _run(self, blank: int) -> dict[str, Tensor]:
        module = self._lineage[0]
        with _all_on_meta(self._lineage[-1]), randomness_kept(), torch.no_grad():
            for attribute, like in self._wanted.items():
                fill = float("nan") if like.is_floating_point() else blank
                _table(module, attribute)[attribute] = _dressed(torch.full_like(like, fill, device="cpu"), like)
            seed_everything(self._seed)
            self._as_when_built()
            if self._initialize is not None:
                self._initialize(module)
            made = {attribute: _table(module, attribute)[attribute].detach() for attribute in self._wanted}
        for attribute, like in self._wanted.items():
            if made[attribute].shape != like.shape or made[attribute].is_meta:
                raise HetPipeError(f"Task.initialize must give {self._name(attribute)} values of shape {[*like.shape]}")
        return {attribute: made[attribute].to("cpu", like.dtype) for attribute, like in self._wanted.items()}

    def _as_when_built(self) -> None:
        """Repeats what constructors do, from the module outwards: a parent often overrides its children's values."""
        for depth, owner in enumerate(self._lineage):
            if depth and self._is_adapter_of(depth):
                self._reset_adapter(owner)
                return
            for method in _RESET_METHODS:
                if callable(getattr(type(owner), method, None)):
                    getattr(owner, method)()
            if callable(getattr(type(owner), "_init_weights", None)):
                self._init_weights(owner, depth)
                return

    def _init_weights(self, owner: Any, depth: int) -> None:
        """The convention of transformers, timm and nanoGPT: `self.apply(self._init_weights)`."""
        if not inspect.signature(owner._init_weights).parameters:
            owner._init_weights()
            return
        for module in self._lineage[: depth + 1]:
            owner._init_weights(module)

    def _is_adapter_of(self, depth: int) -> bool:
        adapters = getattr(type(self._lineage[depth]), "adapter_layer_names", ())
        return self._path.split(".")[-depth] in adapters

    def _reset_adapter(self, layer: Any) -> None:
        configs: Any = next((vars(m)["peft_config"] for m in self._lineage if "peft_config" in vars(m)), {})
        ways = {adapter: getattr(config, "init_lora_weights", None) for adapter, config in configs.items()}
        if hasattr(layer, "reset_lora_parameters") and ways and set(ways.values()) <= {True, False, "gaussian"}:
            for adapter, way in ways.items():
                layer.reset_lora_parameters(adapter, way)
        elif self._initialize is None:
            raise HetPipeError(
                f"Task.model: the adapter {self._path} is on the meta device, where only LoRA's default and gaussian "
                "starts can be repeated. Fill it in Task.initialize, or load the model with from_pretrained"
            )

    def _name(self, attribute: str) -> str:
        return f"{self._path}.{attribute}".lstrip(".")


def _table(module: nn.Module, attribute: str) -> dict[str, Any]:
    return module._parameters if attribute in module._parameters else module._buffers


def _on_meta(tensor: Tensor) -> Tensor:
    return _dressed(torch.empty(tensor.shape, dtype=tensor.dtype, device="meta"), tensor)


def _dressed(values: Tensor, like: Tensor) -> Tensor:
    return nn.Parameter(values, like.requires_grad) if isinstance(like, nn.Parameter) else values


def _has_nan(tensor: Tensor) -> bool:
    return bool(tensor.numel() and tensor.max().isnan())


@contextmanager
def _all_on_meta(model: nn.Module) -> Iterator[None]:
    """An initialiser may write to any tensor that it can reach. On the meta device, that has no effect."""
    tables: list[dict[str, Any]] = [table for m in model.modules() for table in (m._parameters, m._buffers) if table]
    before = [dict(table) for table in tables]
    stand_ins: dict[Any, Tensor] = {}  # a large model has thousands of tensors, but few shapes
    try:
        with torch._C.DisableTorchFunctionSubclass():  # or each question to a deferred tensor goes through Python
            for table in tables:
                for attribute, tensor in table.items():
                    if tensor is not None:
                        kind = type(tensor), tuple(map(int, tensor.shape)), tensor.dtype
                        if kind not in stand_ins:
                            stand_ins[kind] = _on_meta(tensor)
                        table[attribute] = stand_ins[kind]
        yield
    finally:
        for table, content in zip(tables, before, strict=True):
            table.update(content)
