"""Loads batches of any build, takes them apart, and puts them together again."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import default_collate

from hetpipe.randomness import seed_everything
from hetpipe.task import Task


def load_batch(task: Task, data: Any, indices: Sequence[int], seed: int) -> Any:
    """One collated batch of `data`. The same seed gives the same batch, random augmentations included."""
    seed_everything(seed)
    fetch_many = getattr(data, "__getitems__", None)
    samples = fetch_many(list(indices)) if fetch_many else [data[index] for index in indices]
    return (task.collate or default_collate)(samples)


def map_leaves(value: Any, change: Callable[[str, Any], Any], path: str = "batch") -> Any:
    """A copy of `value` with `change(path, leaf)` in place of each leaf."""
    if isinstance(value, Tensor):
        return change(path, value)
    if isinstance(value, Mapping) and value:
        mapping = copy.copy(value) if isinstance(value, MutableMapping) else {}
        for key, item in value.items():
            mapping[key] = map_leaves(item, change, f"{path}[{key!r}]")
        return mapping
    if isinstance(value, list | tuple) and not all(isinstance(item, str) for item in value):
        items = [map_leaves(item, change, f"{path}[{index}]") for index, item in enumerate(value)]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if fields := _fields(value):
        record = copy.copy(value)
        for name in fields:
            object.__setattr__(record, name, map_leaves(getattr(value, name), change, f"{path}.{name}"))
        return record
    return change(path, value)


def leaves(batch: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    map_leaves(batch, found.setdefault)
    return found


def to_device(batch: Any, device: torch.device) -> Any:
    if device.type == "cpu":
        return batch
    return map_leaves(batch, lambda _, leaf: leaf.to(device, non_blocking=True) if isinstance(leaf, Tensor) else leaf)


def _fields(value: Any) -> list[str]:
    if isinstance(value, nn.Module | type):
        return []
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    attributes = getattr(value, "__dict__", {})
    return list(attributes) if any(_holds_tensor(item) for item in attributes.values()) else []


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(_holds_tensor, value.values()))
    return any(map(_holds_tensor, value)) if isinstance(value, list | tuple) else isinstance(value, Tensor)
