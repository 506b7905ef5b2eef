"""The few fields of nodes and pods that say what is free. Equal values mean that nothing of interest changed."""

import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hetpipe_core.gpus.quantity import amount

Raw = Mapping[str, Any]
"""An object as the API server sends it."""

HAMI_ANNOTATION = "hami.io/node-nvidia-register"
FINISHED = ("Succeeded", "Failed")


class Taint(NamedTuple):
    key: str
    value: str
    effect: str

    def __str__(self) -> str:
        return f"{self.key}={self.value}:{self.effect}" if self.value else f"{self.key}:{self.effect}"


DeviceAddress = tuple[str, str]
"""How a claim's allocation names a card: by its pool, and its name there."""


class Card(NamedTuple):
    """A card that a ResourceSlice announces."""

    address: DeviceAddress
    resource: str
    product: str | None
    memory_mib: int | None
    healthy: bool


@dataclass(frozen=True, slots=True)
class Node:
    """Amounts are as in `Pod.requests`."""

    name: str
    labels: dict[str, str]
    capacity: dict[str, int]
    allocatable: dict[str, int]
    taints: tuple[Taint, ...] = ()
    ready: bool = True
    cordoned: bool = False
    hami: bool = False
    cards: dict[str, Card] = field(default_factory=dict)
    """By resource, the cards that are handed out by claims. `dra.with_cards` adds them."""

    @classmethod
    def of(cls, raw: Raw) -> "Node":
        metadata, spec, status = raw["metadata"], raw.get("spec") or {}, raw.get("status") or {}
        if not metadata["name"]:
            raise ValueError("metadata.name is empty")
        return cls(
            name=str(metadata["name"]),
            labels={sys.intern(key): str(value) for key, value in (metadata.get("labels") or {}).items()},
            capacity=amounts(status.get("capacity") or status.get("allocatable")),
            allocatable=amounts(status.get("allocatable") or status.get("capacity")),
            taints=tuple(
                Taint(str(taint["key"]), str(taint.get("value") or ""), str(taint["effect"]))
                for taint in spec.get("taints") or ()
            ),
            ready=any(c["type"] == "Ready" and str(c["status"]) == "True" for c in status.get("conditions") or ()),
            cordoned=bool(spec.get("unschedulable")),
            hami=HAMI_ANNOTATION in (metadata.get("annotations") or {}),
        )


@dataclass(frozen=True, slots=True)
class Pod:
    node: str | None
    """Where it holds its requests. None before it is scheduled and after it has finished."""
    requests: dict[str, int]
    """Effective requests: `cpu` in thousandths, `memory` in bytes, and devices by resource."""

    @classmethod
    def of(cls, raw: Raw) -> "Pod":
        spec = raw.get("spec") or {}
        if not spec.get("nodeName") or (raw.get("status") or {}).get("phase") in FINISHED:
            return cls(None, {})
        return cls(sys.intern(spec["nodeName"]), effective_requests(spec))


def amounts(quantities: Raw | None) -> dict[str, int]:
    return {sys.intern(name): amount(name, str(value)) for name, value in (quantities or {}).items()}


def container_requests(container: Raw) -> dict[str, int]:
    """A limit without a request is also the request."""
    resources = container.get("resources") or {}
    return amounts(resources.get("limits")) | amounts(resources.get("requests"))


def effective_requests(pod_spec: Raw) -> dict[str, int]:
    """What the scheduler sets aside: the most that the pod's containers ask for at any time in its life."""
    running: Counter[str] = Counter()
    starting: Counter[str] = Counter()
    for container in pod_spec.get("initContainers") or ():
        with_sidecars = running + Counter(container_requests(container))
        if container.get("restartPolicy") == "Always":
            running = with_sidecars
        starting |= with_sidecars
    for container in pod_spec.get("containers") or ():
        running.update(container_requests(container))
    pod_level = amounts((pod_spec.get("resources") or {}).get("requests"))
    return dict(Counter({**(running | starting), **pod_level}) + Counter(amounts(pod_spec.get("overhead"))))
