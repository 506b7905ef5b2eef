"""Files optimizers' `state_dict`s under parameter names, so that a checkpoint suits any cuts."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._pytree import tree_leaves

from hetpipe_core.errors import HetPipeError

_SAMPLE = 4096


class OptimizerState(NamedTuple):
    by_name: dict[str, dict[str, Any]]
    """For each parameter: its `state`, and what the optimizer has changed in its `group`, such as a step count."""
    extra: list[dict[str, Any]] | None = None
    """The whole `state_dict`s instead, if they hold more than that. They suit only a stage with the same weights."""


def stage_key(trainable: Sequence[str]) -> str:
    """What a stage's `extra` is filed under."""
    return "stage-" + hashlib.sha256("\n".join(sorted(trainable)).encode()).hexdigest()[:16]


class StateMapper:
    def __init__(
        self, optimizers: Sequence[Optimizer], parameters: Mapping[str, nn.Parameter], scheduled: bool
    ) -> None:
        names = {id(parameter): name for name, parameter in parameters.items()}
        self._optimizers, self._scheduled = optimizers, scheduled
        self._names = [
            [[names[id(parameter)] for parameter in group["params"]] for group in optimizer.param_groups]
            for optimizer in optimizers
        ]
        self._first_groups = [[dict(group) for group in optimizer.param_groups] for optimizer in optimizers]

    def read(self) -> OptimizerState:
        wholes = [optimizer.state_dict() for optimizer in self._optimizers]
        owned = [name for groups in self._names for group in groups for name in group]
        if len(set(owned)) < len(owned) or not all(map(_is_plain, wholes, self._names)):
            return OptimizerState({}, wholes)
        by_name = {}
        for whole, groups, firsts in zip(wholes, self._names, self._first_groups, strict=True):
            for group, names, first in zip(whole["param_groups"], groups, firsts, strict=True):
                changed = {key: value for key, value in group.items() if self._is_state(key, value, first)}
                for name, index in zip(names, group["params"], strict=True):
                    by_name[name] = {"state": dict(whole["state"].get(index, {})), "group": changed}
        return OptimizerState(by_name)

    def load(self, saved: OptimizerState) -> list[str]:
        """Returns what the user should know. Release 1 saved only the state that belongs to a parameter."""
        notices = []
        if saved.extra is not None:
            self._load_whole(saved.extra)
            notices = self._overruled_settings()
        elif saved.by_name:
            for optimizer, groups in zip(self._optimizers, self._names, strict=True):
                if not _is_plain(optimizer.state_dict(), groups):
                    notices.append(f"{_lacking(optimizer)}, so that state starts afresh")
                _load_by_name(optimizer, groups, saved.by_name)
        return notices

    def _load_whole(self, wholes: list[dict[str, Any]]) -> None:
        if len(wholes) != len(self._optimizers):
            raise HetPipeError("cannot resume: Task.optimizer gives another number of optimizers than it did")
        for optimizer, whole, firsts in zip(self._optimizers, wholes, self._first_groups, strict=True):
            optimizer.load_state_dict(whole)
            if self._scheduled:  # the scheduler steps up to its position from the start
                for group, first in zip(optimizer.param_groups, firsts, strict=True):
                    group["lr"] = first["lr"]

    def _overruled_settings(self) -> list[str]:
        """A whole `state_dict` brings its settings back with it."""
        return [
            f"{type(optimizer).__name__} goes on with the checkpoint's {key} of {group[key]:g}, not with {first[key]:g}"
            for optimizer, firsts in zip(self._optimizers, self._first_groups, strict=True)
            for group, first in zip(optimizer.param_groups, firsts, strict=True)
            for key in ("lr", "weight_decay")
            if key in first and group[key] != first[key]
        ]

    def _is_state(self, key: str, value: Any, first: Mapping[str, Any]) -> bool:
        """Settings that the optimizer has left alone are not saved, so a resumed job may change them."""
        if key in ("params", "param_names") or (key == "lr" and (self._scheduled or isinstance(value, Tensor))):
            return False
        if key not in first or any(isinstance(leaf, Tensor) for leaf in tree_leaves(value)):
            return True
        return value is not first[key] and bool(value != first[key])


def _is_plain(whole: Mapping[str, Any], groups: list[list[str]]) -> bool:
    """Whether a `state_dict` has torch's own form, in which all state belongs to a parameter or a group."""
    if whole.keys() != {"state", "param_groups"} or not _has_groups(whole, groups):
        return False
    known = {index for group in whole["param_groups"] for index in group["params"]}
    return bool(whole["state"].keys() <= known)


def _has_groups(whole: Mapping[str, Any], groups: list[list[str]]) -> bool:
    sizes = [len(group["params"]) for group in whole.get("param_groups", ())]
    return "state" in whole and sizes == list(map(len, groups))


def _lacking(optimizer: Optimizer) -> str:
    return f"{type(optimizer).__name__} keeps state that belongs to no parameter, and the checkpoint lacks it"


def _load_by_name(optimizer: Optimizer, groups: list[list[str]], saved: Mapping[str, Mapping[str, Any]]) -> None:
    whole = optimizer.state_dict()
    if not _has_groups(whole, groups):
        raise HetPipeError(
            f"cannot resume: {_lacking(optimizer)}; start a new job from the checkpoint's weights (`hetpipe export`, "
            "then Task.weights)"
        )
    for group, names in zip(whole["param_groups"], groups, strict=True):
        for name, index in zip(names, group["params"], strict=True):
            if name in saved:
                group.update(saved[name]["group"])
                if saved[name]["state"]:
                    whole["state"][index] = saved[name]["state"]
    optimizer.load_state_dict(whole)


def sample_weights(parameters: Mapping[str, nn.Parameter]) -> dict[str, Tensor]:
    return {name: _sample(parameter) for name, parameter in parameters.items()}


def find_weight_copy(
    optimizer: Optimizer, parameters: Mapping[str, nn.Parameter], before: Mapping[str, Tensor]
) -> str | None:
    """The name of a weight that the optimizer's state holds a copy of, as it was before a step or after it.

    torch's own optimizers never write such a copy back.
    """
    if type(optimizer).__module__.startswith("torch.optim."):
        return None
    state = [leaf for leaf in tree_leaves(optimizer.state_dict()) if isinstance(leaf, Tensor) and not leaf.is_sparse]
    samples = [(tensor.numel(), _sample(tensor)) for tensor in state if tensor.is_floating_point()]
    for name, old in before.items():
        if len(old) < 4 or not old.std():  # other state may equal a constant weight, such as a zero bias, by chance
            continue
        weights = old, _sample(parameters[name])
        alike = (sample for size, sample in samples if size == parameters[name].numel())
        if any((sample - weight).norm() < 0.05 * weight.norm() for sample in alike for weight in weights):
            return name
    return None


def _sample(tensor: Tensor) -> Tensor:
    return tensor.detach().flatten()[:_SAMPLE].to("cpu", copy=True).double()
