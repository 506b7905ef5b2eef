"""Reading the output of `kubectl get nodes,pods -A -o yaml`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from hetpipe_core.api.job import JobSpec
from hetpipe_core.documents import read_documents
from hetpipe_core.errors import HetPipeError
from hetpipe_core.gpus.inventory import Inventory, take_inventory
from hetpipe_core.gpus.objects import Node, Pod

MAX_BYTES = 512 * 2**20
_ADVICE = "give the output of `kubectl get nodes,pods -A -o yaml`"


def read_inventory(path: Path, spec: JobSpec | None = None) -> Inventory:
    nodes: dict[str, Node] = {}
    pods: list[Pod] = []
    for position, (kind, raw) in enumerate(_objects(path, read_documents(path, max_bytes=MAX_BYTES)), start=1):
        try:
            if kind == "Node":
                node = Node.of(raw)
                nodes[node.name] = node
            elif kind == "Pod":
                pods.append(Pod.of(raw))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            if isinstance(error, AttributeError | TypeError):
                cause = "a field has the wrong type"
            raise HetPipeError(f"{path}: item {position} is not a valid {kind}: {cause}; {_ADVICE}") from error
    if not nodes:
        raise HetPipeError(f"{path} lists no nodes; {_ADVICE}")
    return take_inventory(nodes.values(), pods, spec)


def _objects(path: Path, documents: Iterable[Any]) -> Iterator[tuple[object, dict[str, Any]]]:
    """The items of a NodeList or PodList carry no kind of their own."""
    for document in documents:
        items = document.get("items", [document]) if isinstance(document, dict) else None
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise HetPipeError(f"{path} is not a list of Kubernetes objects; {_ADVICE}")
        for item in items:
            yield item.get("kind") or str(document.get("kind")).removesuffix("List"), item
