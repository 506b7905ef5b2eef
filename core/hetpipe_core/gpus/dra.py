"""Cards that NVIDIA's driver for Dynamic Resource Allocation (DRA) announces, and the claims that hold them.

Each card becomes a resource of its own on its node, `gpu.nvidia.com/UUID`, of which there is one. Everything that
counts a device plugin's devices then works for these cards too, and a plan names the very card of each stage.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from hetpipe_core.gpus.labels import NVIDIA
from hetpipe_core.gpus.objects import Card, DeviceAddress, Node, Raw
from hetpipe_core.gpus.quantity import amount

DRIVER = "gpu.nvidia.com"
"""Also the name of its DeviceClass."""
_UUID = re.compile(r"[-A-Za-z0-9]{1,63}")
"""It goes into a claim's CEL expression, so nothing else may pass."""


def claimed_uuid(resource: str) -> str | None:
    """The card's UUID, if this resource stands for a card that a pod gets by a claim."""
    driver, _, uuid = resource.partition("/")
    return uuid if driver == DRIVER else None


@dataclass(frozen=True, slots=True)
class Slice:
    """A ResourceSlice. That of another driver has no node and no cards."""

    node: str | None = None
    pool: str = ""
    generation: int = 0
    cards: tuple[Card, ...] = ()

    @classmethod
    def of(cls, raw: Raw) -> "Slice":
        spec = raw["spec"]
        if spec["driver"] != DRIVER or not spec.get("nodeName"):
            return cls()
        pool = str(spec["pool"]["name"])
        cards = (_card(pool, device) for device in spec.get("devices") or ())
        return cls(str(spec["nodeName"]), pool, int(spec["pool"].get("generation", 0)), tuple(filter(None, cards)))


@dataclass(frozen=True, slots=True)
class Claim:
    """A ResourceClaim, as the cards that it keeps from others."""

    devices: tuple[DeviceAddress, ...]

    @classmethod
    def of(cls, raw: Raw) -> "Claim":
        allocation = (raw.get("status") or {}).get("allocation") or {}
        results = (allocation.get("devices") or {}).get("results") or ()
        held = (result for result in results if result["driver"] == DRIVER and not result.get("adminAccess"))
        return cls(tuple((str(result["pool"]), str(result["device"])) for result in held))


def with_cards(node: Node, slices: Iterable[Slice]) -> Node:
    """The node with the cards of its `slices`. Where a device plugin offers them as well, it is used instead."""
    slices = list(slices)
    newest: dict[str, int] = {}
    for one in slices:
        newest[one.pool] = max(one.generation, newest.get(one.pool, 0))
    cards = {card.resource: card for one in slices if one.generation == newest[one.pool] for card in one.cards}
    if not cards or node.capacity.get(NVIDIA):
        return node
    return replace(
        node,
        cards=cards,
        capacity=node.capacity | dict.fromkeys(cards, 1),
        allocatable=node.allocatable | {resource: int(card.healthy) for resource, card in cards.items()},
    )


def _card(pool: str, device: Raw) -> Card | None:
    """Only whole cards. MIG devices may overlap each other, which a plan cannot express."""
    attributes = device.get("attributes") or {}
    kind, uuid, product = (_named(attributes, name).get("string") for name in ("type", "uuid", "productName"))
    if kind != "gpu" or not _UUID.fullmatch(uuid or ""):
        return None
    memory = _named(device.get("capacity") or {}, "memory").get("value")
    return Card(
        address=(pool, str(device["name"])),
        resource=f"{DRIVER}/{uuid}",
        product="-".join(product.split()) if product else None,  # as in a label, so one pattern matches both
        memory_mib=amount("memory", str(memory)) // 2**20 if memory else None,
        healthy=not any(taint["effect"] in ("NoSchedule", "NoExecute") for taint in device.get("taints") or ()),
    )


def _named(values: Raw, name: str) -> dict[str, Any]:
    return dict(values.get(name) or values.get(f"{DRIVER}/{name}") or {})
