"""What is in use on the cluster: every node and unfinished pod, and what is set aside for attempts."""

import sys
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hetpipe_core.api.status import AttemptStatus, Holding
from hetpipe_core.gpus import Node, Pod
from hetpipe_core.gpus.objects import effective_requests
from hetpipe_core.kube_api import Object
from hetpipe_operator import labels
from hetpipe_operator.kube.workqueue import Key

Pool = tuple[str, str]
"""A node and one of its device resources."""


def is_device(resource: str) -> bool:
    return "/" in resource


@dataclass(frozen=True, slots=True)
class PodUsage:
    """An unfinished pod. Its `node` is None until it is scheduled."""

    namespace: str
    node: str | None
    requests: dict[str, int]
    claims: tuple[str, ...] = ()
    job: str | None = None
    attempt: tuple[str, str] | None = None
    """The UID of its job and the number of its attempt."""

    @classmethod
    def of(cls, raw: Object) -> "PodUsage":
        metadata, spec = raw["metadata"], raw["spec"]
        marks = metadata.get("labels") or {}
        sources = (volume.get("persistentVolumeClaim") for volume in spec.get("volumes") or ())
        return cls(
            namespace=sys.intern(metadata["namespace"]),
            node=sys.intern(spec["nodeName"]) if spec.get("nodeName") else None,
            requests=effective_requests(spec),
            claims=tuple(source["claimName"] for source in sources if source),
            job=(metadata.get("annotations") or {}).get(labels.JOB_NAME_ANNOTATION),
            attempt=(marks[labels.JOB_UID], marks.get(labels.ATTEMPT, "")) if labels.JOB_UID in marks else None,
        )


class Reservation(NamedTuple):
    attempt: tuple[str, str]
    holdings: list[Holding]
    claim: tuple[str, str] | None = None
    """The output claim, and the node on which server 0 is about to mount it."""

    @classmethod
    def of(cls, uid: str, attempt: AttemptStatus, claim: str | None) -> "Reservation":
        node = next((holding.node for holding in attempt.holdings if holding.output), None)
        return cls((uid, str(attempt.number)), attempt.holdings, (claim, node) if claim and node else None)


class Cluster:
    """A reservation stands in for its attempt's pods, so a GPU is taken from the moment that a plan names it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._nodes: dict[str, Node] = {}
        self._tenants: dict[str, PodUsage] = {}
        self._device_tenants: dict[str, PodUsage] = {}
        self._reservations: dict[Key, Reservation] = {}
        self._free: Counter[Pool] | None = None

    def put_node(self, name: str, node: Node | None) -> bool:
        """Whether anything of interest changed."""
        with self.lock:
            if self._nodes.get(name) == node:
                return False
            self._free = None
            if node is None:
                del self._nodes[name]
            else:
                self._nodes[name] = node
            return True

    def put_tenant(self, name: str, tenant: PodUsage | None) -> PodUsage | None:
        """Returns the value that it replaces."""
        with self.lock:
            old = self._tenants.pop(name, None)
            held = self._device_tenants.pop(name, None)
            if tenant is not None:
                self._tenants[name] = tenant
                if any(map(is_device, tenant.requests)):
                    self._device_tenants[name] = tenant
            if held != self._device_tenants.get(name):
                self._free = None
            return old

    def reserve(self, key: Key, reservation: Reservation | None) -> None:
        with self.lock:
            if self._reservations.pop(key, None) != reservation:
                self._free = None
            if reservation is not None:
                self._reservations[key] = reservation

    def nodes(self) -> list[Node]:
        with self.lock:
            return list(self._nodes.values())

    def is_lost(self, name: str) -> bool:
        node = self._nodes.get(name)
        return node is None or not node.ready

    def pods(self) -> list[Pod]:
        """All that holds a share of a node, for `take_inventory`, which counts one pod for each value."""
        with self.lock:
            pods = [Pod(tenant.node, tenant.requests) for tenant in self._unreserved(self._tenants.values())]
            for _, holding in self._holdings():
                pods.append(Pod(holding.node, holding.requests | {"pods": holding.requests.get("pods", 1) - 1}))
            return pods

    def free_devices(self) -> Counter[Pool]:
        """Below 0 where a foreign pod took a reserved device. The same object until something changes."""
        with self.lock:
            if self._free is None:
                self._free = Counter()
                for node in self._nodes.values():
                    self._free.update(_pools(node.name, node.allocatable))
                for tenant in self._unreserved(self._device_tenants.values()):
                    self._free.subtract(_pools(tenant.node or "", tenant.requests))
                for _, holding in self._holdings():
                    self._free.subtract(_pools(holding.node, holding.requests))
            return self._free

    def devices_used(self, namespace: str) -> Counter[str]:
        used: Counter[str] = Counter()
        with self.lock:
            for tenant in self._unreserved(self._device_tenants.values()):
                if tenant.namespace == namespace:
                    used.update(tenant.requests)
            for key, holding in self._holdings():
                if key[0] == namespace:
                    used.update(holding.requests)
        return used

    def mounting(self, namespace: str, claim: str) -> set[str]:
        """The nodes on which a claim is in use, or is about to be."""
        with self.lock:
            nodes = {t.node for t in self._tenants.values() if claim in t.claims and t.namespace == namespace}
            for key, reservation in self._reservations.items():
                if key[0] == namespace and reservation.claim and reservation.claim[0] == claim:
                    nodes.add(reservation.claim[1])
        return {node for node in nodes if node}

    def has_room(self, holdings: list[Holding]) -> bool:
        wanted = {holding.node: holding.requests for holding in holdings}
        with self.lock:
            left = {name: Counter(self._nodes[name].allocatable) for name in wanted if name in self._nodes}
            for pod in self.pods():
                if pod.node is not None and pod.node in left:
                    left[pod.node].subtract(pod.requests)
                    left[pod.node]["pods"] -= 1
        return all(
            node in left and left[node][name] >= count for node in wanted for name, count in wanted[node].items()
        )

    def reserved(self) -> dict[Key, Reservation]:
        with self.lock:
            return dict(self._reservations)

    def _holdings(self) -> Iterator[tuple[Key, Holding]]:
        return ((key, holding) for key, entry in self._reservations.items() for holding in entry.holdings)

    def _unreserved(self, tenants: Iterable[PodUsage]) -> Iterator[PodUsage]:
        for tenant in tenants:
            reservation = self._reservations.get((tenant.namespace, tenant.job)) if tenant.job else None
            if reservation is None or reservation.attempt != tenant.attempt:
                yield tenant


def _pools(node: str, amounts: dict[str, int]) -> dict[Pool, int]:
    return {(node, resource): count for resource, count in amounts.items() if is_device(resource)}
