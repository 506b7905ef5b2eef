"""What is in use on the cluster: every node and unfinished pod, and what is set aside for attempts."""

import threading
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from hetpipe_core.api.status import Holding
from hetpipe_core.gpus import Node, Pod, Slice
from hetpipe_core.gpus.dra import with_cards
from hetpipe_core.gpus.objects import DeviceAddress
from hetpipe_operator.kube.workqueue import Key
from hetpipe_operator.scheduling.holders import ClaimUsage, PodUsage, Reservation

Pool = tuple[str, str]
"""A node and one of its device resources."""


def is_device(resource: str) -> bool:
    return "/" in resource


def devices_in(holdings: Iterable[Holding]) -> Counter[Pool]:
    devices = Counter[Pool]()
    for holding in holdings:
        devices.update(_pools(holding.node, holding.requests))
    return devices


class Cluster:
    """The watches' picture of the cluster. Objects are put in by their namespaced names, and None removes one.

    A reservation stands in for its attempt's pods and claims, so a GPU is taken from the moment that a plan names it.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.nodes_version = 0
        """Rises whenever a node changes."""
        self._listed_nodes: dict[str, Node] = {}
        self._nodes: dict[str, Node] = {}
        self._slices: dict[str, Slice] = {}
        self._cards: dict[DeviceAddress, Pool] = {}
        self._claims: dict[str, ClaimUsage] = {}
        self._pods: dict[str, PodUsage] = {}
        # Most pods have no device, volume or job. Only their sum for each node matters.
        self._notable: dict[str, PodUsage] = {}
        self._plain: dict[str, Counter[str]] = defaultdict(Counter)
        self._reservations: dict[Key, Reservation] = {}
        self._placeholders: dict[Key, set[str]] = {}
        self._free: Counter[Pool] | None = None

    def put_node(self, name: str, node: Node | None) -> bool:
        """Whether anything of interest changed."""
        with self.lock:
            self._listed_nodes.pop(name, None)
            if node is not None:
                self._listed_nodes[name] = node
            return self._rebuild(name)

    def put_slice(self, name: str, new: Slice | None) -> list[str]:
        """Returns the nodes that changed."""
        with self.lock:
            old = self._slices.pop(name, None)
            if new is not None and new.node:
                self._slices[name] = new
            nodes = {one.node for one in (old, new) if one and one.node}
            return [node for node in nodes if self._rebuild(node)]

    def put_claim(self, name: str, claim: ClaimUsage | None) -> None:
        with self.lock:
            if self._claims.pop(name, None) != claim:
                self._free = None
            if claim is not None:
                self._claims[name] = claim

    def put_pod(self, name: str, pod: PodUsage | None) -> PodUsage | None:
        """Returns the value that it replaces."""
        with self.lock:
            old = self._pods.pop(name, None)
            if old is not None:
                self._forget_pod(name, old)
            if pod is not None:
                self._note_pod(name, pod)
            if old != pod and any(one and any(map(is_device, one.requests)) for one in (old, pod)):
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

    def reserved(self) -> dict[Key, Reservation]:
        with self.lock:
            return dict(self._reservations)

    def is_reserved(self, key: Key) -> bool:
        return key in self._reservations

    def used(self) -> list[Pod]:
        """What is taken of each node, as one pod for `take_inventory`."""
        with self.lock:
            sums = defaultdict(Counter, {node: amounts.copy() for node, amounts in self._plain.items()})
            for _, _, node, amounts in self._shares():
                if node is not None:
                    sums[node].update(amounts)
        return [Pod(node, {**amounts, "pods": amounts["pods"] - 1}) for node, amounts in sums.items()]

    def free_devices(self) -> Counter[Pool]:
        """Below 0 where a foreign pod took a reserved device. The same object until something changes."""
        with self.lock:
            if self._free is None:
                self._free = Counter()
                for known in self._nodes.values():
                    self._free.update(_pools(known.name, known.allocatable))
                for _, _, node, amounts in self._shares():
                    self._free.subtract(_pools(node or "", amounts))
            return self._free

    def devices_used(self, namespace: str) -> Counter[str]:
        used: Counter[str] = Counter()
        with self.lock:
            for holder_namespace, _, _, amounts in self._shares():
                if holder_namespace == namespace:
                    used.update(amounts)
        return used

    def holders(self, namespace: str, pools: Iterable[Pool]) -> Counter[str | None]:
        """How many of these devices each job of the namespace holds. None stands for everybody else."""
        wanted, held = set(pools), Counter[str | None]()
        with self.lock:
            for holder_namespace, job, node, amounts in self._shares():
                count = sum(count for resource, count in amounts.items() if (node, resource) in wanted)
                held[job if holder_namespace == namespace else None] += count
        return +held

    def mounting(self, namespace: str, claim: str) -> set[str]:
        """The nodes on which a PersistentVolumeClaim is in use, or is about to be."""
        with self.lock:
            nodes = {pod.node for pod in self._notable.values() if claim in pod.claims and pod.namespace == namespace}
            for key, reservation in self._reservations.items():
                if key[0] == namespace and reservation.claim and reservation.claim[0] == claim:
                    nodes.add(reservation.claim[1])
        return {node for node in nodes if node}

    def has_room(self, holdings: list[Holding]) -> bool:
        with self.lock:
            left = {name: Counter(node.allocatable) for name, node in self._nodes.items()}
            for pod in self.used():
                left.get(pod.node or "", Counter()).subtract(pod.requests | {"pods": pod.requests["pods"] + 1})
        return all(Counter(holding.requests) <= +left.get(holding.node, Counter()) for holding in holdings)

    def device_claims_of(self, namespace: str, uid: str) -> list[str]:
        """The names of a job's ResourceClaims."""
        with self.lock:
            own = (name for name, claim in self._claims.items() if claim.attempt and claim.attempt[0] == uid)
            return [name.removeprefix(f"{namespace}/") for name in own if name.startswith(f"{namespace}/")]

    def placeholders_of(self, key: Key) -> set[str]:
        """The names of a job's placeholder pods."""
        with self.lock:
            return {name.partition("/")[2] for name in self._placeholders.get(key, ())}

    def _rebuild(self, name: str) -> bool:
        old, new = self._nodes.get(name), self._listed_nodes.get(name)
        if new is not None:
            new = with_cards(new, (one for one in self._slices.values() if one.node == name))
        if old == new:
            return False
        for card in old.cards.values() if old else ():
            self._cards.pop(card.address, None)
        if new is None:
            del self._nodes[name]
        else:
            self._nodes[name] = new
            self._cards |= {card.address: (name, card.resource) for card in new.cards.values()}
        self._free = None
        self.nodes_version += 1
        return True

    def _note_pod(self, name: str, pod: PodUsage) -> None:
        self._pods[name] = pod
        if pod.placeholder and pod.job:
            self._placeholders.setdefault((pod.namespace, pod.job), set()).add(name)
        if pod.job or pod.claims or any(map(is_device, pod.requests)):
            self._notable[name] = pod
        elif pod.node:
            self._plain[pod.node].update(pod.requests | {"pods": 1})

    def _forget_pod(self, name: str, pod: PodUsage) -> None:
        if pod.placeholder and pod.job:
            self._placeholders[pod.namespace, pod.job].discard(name)
            if not self._placeholders[pod.namespace, pod.job]:
                del self._placeholders[pod.namespace, pod.job]
        if self._notable.pop(name, None) is None and pod.node:
            self._plain[pod.node].subtract(pod.requests | {"pods": 1})
            if not self._plain[pod.node]["pods"]:
                del self._plain[pod.node]

    def _shares(self) -> Iterator[tuple[str, str | None, str | None, dict[str, int]]]:
        """The namespace, job, node and amounts of each reservation, and of each notable pod and claim outside one."""
        for (namespace, job), reservation in self._reservations.items():
            for holding in reservation.holdings:
                yield namespace, job, holding.node, holding.requests
        for pod in self._notable.values():
            if not self._is_covered(pod):
                yield pod.namespace, pod.job, pod.node, pod.requests | {"pods": 1}
        claimed = {address: c for c in self._claims.values() if not self._is_covered(c) for address in c.devices}
        for address, claim in claimed.items():
            if pool := self._cards.get(address):
                yield claim.namespace, claim.job, pool[0], {pool[1]: 1}

    def _is_covered(self, holder: PodUsage | ClaimUsage) -> bool:
        reservation = self._reservations.get((holder.namespace, holder.job)) if holder.job else None
        return reservation is not None and reservation.attempt == holder.attempt


def _pools(node: str, amounts: dict[str, int]) -> dict[Pool, int]:
    return {(node, resource): count for resource, count in amounts.items() if is_device(resource)}
