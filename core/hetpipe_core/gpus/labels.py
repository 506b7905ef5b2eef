"""What vendors' and clouds' labels say about a node's cards. Nothing is inferred from a card's name."""

import re
from typing import NamedTuple

from hetpipe_core.gpus.objects import Node

NVIDIA = "nvidia.com/gpu"
AMD = "amd.com/gpu"
_GPU_RESOURCE = re.compile(r"nvidia\.com/(gpu|mig-.+?)(\.shared)?|amd\.com/gpu")
_AMD_KEYED = re.compile(r"(?:beta\.)?amd\.com/gpu\.(product-name|vram)\.(.+)")
_CLOUD_PRODUCTS = ("cloud.google.com/gke-accelerator", "karpenter.k8s.aws/instance-gpu-name")
_SHARING = ("time-slicing", "time-sharing", "mps")
_MOST_MIB = 2**24
"""No card has 16 TiB, so a larger memory label counts bytes."""


class Described(NamedTuple):
    """What is known about the devices of one resource on one node."""

    product: str | None = None
    memory_mib: int | None = None
    shared_by: str | None = None
    mixed: bool = False


def gpu_resources(node: Node) -> list[str | None]:
    """The resources that offer GPUs. For labelled cards that are not on offer, the resource that should, or None."""
    listed = sorted(name for name in node.capacity if name in node.cards or _GPU_RESOURCE.fullmatch(name))
    offered: list[str | None] = [name for name in listed if node.capacity[name] > 0]
    if offered:
        return offered
    if describe(node, None)[:2] != (None, None) or node.labels.get(f"{NVIDIA}.present") == "true":
        return [listed[0] if listed else None]
    return []


def describe(node: Node, resource: str | None) -> Described:
    if resource is None:
        described = _nvidia(node, NVIDIA)
        return described if described.product or described.memory_mib else _amd(node)
    if card := node.cards.get(resource):
        return Described(card.product, card.memory_mib)
    return _amd(node) if resource == AMD else _nvidia(node, resource)


def product_label(node: Node, resource: str) -> dict[str, str]:
    """The label that names the resource's product, as a node selector. It is empty if no label does."""
    keys = [f"{resource}.product", f"{resource}.product-name", *(_CLOUD_PRODUCTS if resource == NVIDIA else ())]
    return next(({key: node.labels[key]} for key in keys if node.labels.get(key)), {})


def _nvidia(node: Node, resource: str) -> Described:
    labels, prefix = node.labels, resource.removesuffix(".shared")
    product = next(iter(product_label(node, prefix).values()), None)
    memory = _number(labels.get(f"{prefix}.memory"))
    if prefix == NVIDIA:
        memory = memory or _number(labels.get("karpenter.k8s.aws/instance-gpu-memory"))
    if memory is not None and memory > _MOST_MIB:
        memory //= 2**20
    shared_by = _sharing(node, resource, product)
    count = _number(labels.get(f"{prefix}.count"))
    if not shared_by and count is not None and node.capacity.get(resource, 0) > count:
        return Described(mixed=True)
    return Described(product or None, memory, shared_by)


def _sharing(node: Node, resource: str, product: str | None) -> str | None:
    prefix = resource.removesuffix(".shared")
    if node.hami:
        return "HAMi"
    if resource == prefix and node.capacity.get(f"{prefix}.shared"):
        return None  # the shares were renamed, so what keeps the plain name is whole
    for key in (f"{prefix}.sharing-strategy", "cloud.google.com/gke-gpu-sharing-strategy"):
        if node.labels.get(key) in _SHARING:
            return node.labels[key]
    replicas = _number(node.labels.get(f"{prefix}.replicas")) or 1
    return "time-slicing" if resource != prefix or replicas > 1 or (product or "").endswith("-SHARED") else None


def _amd(node: Node) -> Described:
    found: dict[str, set[str]] = {"product-name": set(), "vram": set()}
    counted = 0
    for key, value in node.labels.items():
        if match := _AMD_KEYED.fullmatch(key):
            found[match[1]].add(match[2])
            if match[1] == "vram":
                counted = max(counted, _number(value) or 0)
    for field, values in found.items():
        if stated := node.labels.get(f"{AMD}.{field}") or node.labels.get(f"beta.{AMD}.{field}"):
            values.add(stated)
    if any(len(values) > 1 for values in found.values()) or 0 < counted < node.capacity.get(AMD, 0):
        return Described(mixed=True)
    gib = _number(min(found["vram"], default="").removesuffix("G"))
    return Described(min(found["product-name"], default=None), gib * 1024 if gib else None)


def _number(text: str | None) -> int | None:
    """A positive whole number, or None for anything else."""
    return int(text) or None if text and re.fullmatch(r"[0-9]{1,18}", text) else None
