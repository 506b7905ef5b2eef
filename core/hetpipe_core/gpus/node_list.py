"""Reads the output of `kubectl get nodes,pods -A -o yaml`, or a file that someone has typed in its form.
On a cluster with Dynamic Resource Allocation it also lists `resourceslices,resourceclaims`.

The API server has checked what the operator sees, but nobody has checked a file. A slip that would silently change the
free cards is therefore refused here.
"""

import difflib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from hetpipe_core.api.job import JobSpec
from hetpipe_core.documents import read_documents
from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus.dra import Claim, Slice
from hetpipe_core.gpus.inventory import Inventory, take_inventory
from hetpipe_core.gpus.objects import Node, Pod

MAX_BYTES = 512 * 2**20
_ADVICE = "give the output of `kubectl get nodes,pods -A -o yaml`"

_KINDS: dict[str, Any] = {"Node": Node, "Pod": Pod, "ResourceSlice": Slice, "ResourceClaim": Claim}
_METADATA = {"name": None, "namespace": None, "labels": None, "annotations": None}
_AMOUNTS = dict.fromkeys(("cpu", "memory", "nvidia.com/gpu", "amd.com/gpu"))
_RESOURCES = {"requests": _AMOUNTS, "limits": _AMOUNTS}
_CONTAINERS = [{"resources": _RESOURCES, "restartPolicy": ("Always", "OnFailure", "Never")}]
_READ: dict[str, Any] = {
    "Node": {
        "metadata": _METADATA,
        "spec": {
            "unschedulable": (True, False),
            "taints": [{"key": None, "value": None, "effect": ("NoSchedule", "PreferNoSchedule", "NoExecute")}],
        },
        "status": {
            "capacity": _AMOUNTS,
            "allocatable": _AMOUNTS,
            "conditions": [{"type": None, "status": ("True", "False", "Unknown", True, False)}],
        },
    },
    "Pod": {
        "metadata": _METADATA,
        "spec": {"nodeName": None, "containers": _CONTAINERS, "initContainers": _CONTAINERS, "overhead": None},
        "status": {"phase": ("Pending", "Running", "Succeeded", "Failed", "Unknown")},
    },
}
"""The fields that decide what is free: a mapping's fields, a list's items, the allowed values, or None for any."""
_SECTIONS = ("metadata", "spec", "status")


def read_inventory(path: Path, spec: JobSpec | None = None) -> Inventory:
    found: dict[str, dict[object, Any]] = {kind: {} for kind in _KINDS}
    for position, (written, raw) in enumerate(_objects(path, read_documents(path, max_bytes=MAX_BYTES)), start=1):
        if (kind := _kind(written, raw, f"{path}: item {position}")) is None:
            continue
        try:
            if kind in _READ:
                _check_fields(raw, _READ[kind], "")
                _check_indentation(raw, _READ[kind])
            item = _KINDS[kind].of(raw)
            metadata = raw.get("metadata") or {}
            identity = (metadata.get("namespace"), str(metadata["name"])) if metadata.get("name") else position
            if found[kind].setdefault(identity, item) != item:
                raise ValueError(f"an earlier one is also named {metadata['name']}, and differs from it")
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            if isinstance(error, AttributeError | TypeError):
                cause = "a field has the wrong type"
            raise HetPipeError(f"{path}: item {position} is not a valid {kind}: {cause}; {_ADVICE}") from error
    if not found["Node"]:
        raise HetPipeError(f"{path} lists no nodes; {_ADVICE}")
    names = {node.name for node in found["Node"].values()}
    for pod in found["Pod"].values():
        if pod.node and pod.node not in names and (meant := pod.node.strip().lower()) in names:
            raise HetPipeError(f"{path}: a pod has the nodeName {pod.node!r}, but that node is named {meant!r}")
    nodes, pods, slices, claims = (list(found[kind].values()) for kind in _KINDS)
    return take_inventory(nodes, pods, spec, slices=slices, claims=claims)


def _objects(path: Path, documents: Iterable[Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each object with its kind as written. The items of a NodeList or PodList carry none of their own."""
    for document in documents:
        if not isinstance(document, dict):
            raise HetPipeError(f"{path} is not a list of Kubernetes objects; {_ADVICE}")
        kind = str(document.get("kind") or "")
        if "items" not in document and not kind.endswith("List"):
            yield kind, document
            continue
        items = document.get("items")
        if not isinstance(items, list):
            raise HetPipeError(f"{path} is not a list of Kubernetes objects; {_ADVICE}")
        yield from ((own or kind.removesuffix("List"), item) for own, item in _objects(path, items))


def _kind(written: str, raw: dict[str, Any], where: str) -> str | None:
    """The kind, or None for an object that neither has nor holds cards, such as a DaemonSet."""
    if written in _KINDS:
        return written
    if not written:
        raise HetPipeError(f"{where} has no `kind`; write `kind: Node` or `kind: Pod`, or look for a stray `---`")
    meant = _meant(written, tuple(_KINDS))
    if isinstance(raw.get("status"), dict) and "allocatable" in raw["status"]:
        meant = "Node"
    if isinstance(raw.get("spec"), dict) and {"containers", "nodeName"} <= raw["spec"].keys():
        meant = "Pod"
    if meant:
        raise HetPipeError(f"{where} has `kind: {written:.100}`, which Kubernetes does not know; write `kind: {meant}`")
    return None


def _check_fields(value: Any, read: Any, path: str) -> None:
    if isinstance(read, tuple) and value is not None and value not in read:
        allowed = ", ".join(dict.fromkeys(map(str, read)))
        raise ValueError(f"{path[1:]} is {value!r:.100}, and must be one of {allowed}")
    if isinstance(read, list) and isinstance(value, list):
        for index, item in enumerate(value):
            _check_fields(item, read[0], f"{path}[{index}]")
    if isinstance(read, dict) and isinstance(value, dict):
        for key, item in value.items():
            if key in read:
                _check_fields(item, read[key], f"{path}.{key}")
            elif meant := _meant(key[:100], tuple(read)):
                raise ValueError(f"{f'{path}.{key}'[1:]:.200} is no field; write {meant}")


def _check_indentation(raw: dict[str, Any], read: dict[str, Any]) -> None:
    """A field that slipped out of its section, or into another."""
    for place in (raw, *(raw.get(section) or {} for section in _SECTIONS)):
        for section in _SECTIONS:
            if place is not raw.get(section) and (slipped := [key for key in read[section] if key in place]):
                raise ValueError(f"{slipped[0]} belongs under {section}")


@lru_cache(maxsize=4096)
def _meant(word: str, names: tuple[str, ...]) -> str | None:
    """The name of which `word` is a misspelling."""
    if "/" in word:  # anyone may define a resource, and nvidia.com/vgpu is one
        return next((name for name in names if name == word.strip().lower()), None)
    by_lower_case = {name.lower(): name for name in names if abs(len(name) - len(word.strip())) <= 2}
    close = difflib.get_close_matches(word.strip().lower().replace("_", ""), by_lower_case, 1, 0.82)
    return by_lower_case[close[0]] if close else None
