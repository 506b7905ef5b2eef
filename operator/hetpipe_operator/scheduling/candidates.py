"""The nodes and cards that a job could use."""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hetpipe_core.api.status import LeftOut
from hetpipe_core.gpus import Finding, Gpus, Inventory, Node, Pod, take_inventory
from hetpipe_core.gpus.products import matches
from hetpipe_core.kube_api import Object
from hetpipe_operator.job.decision import NOTHING, Decision, announce, update
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import volumes
from hetpipe_operator.scheduling.preflight import Checked
from hetpipe_operator.scheduling.tickets import Offer, shared
from hetpipe_operator.scheduling.usage import Pool
from hetpipe_operator.scheduling.world import World

_MOST_REMEMBERED = 64


class Bounds(NamedTuple):
    """Where a quota lets a job run."""

    stage_nodes: frozenset[str]
    server_nodes: frozenset[str]
    pools: frozenset[Pool]


class _Idle(NamedTuple):
    inventory: Inventory
    cards: list[Gpus]
    pools: tuple[Pool, ...]
    total: int


_idle_by_question: dict[object, _Idle] = {}
"""Jobs with the same rules for placement see the same idle cluster, and working it out is most of a waiting job's
reconcile."""


class Candidates:
    """The cluster as one job sees it, if its pods had these further `tolerations`."""

    def __init__(
        self,
        job: JobView,
        checked: Checked,
        world: World,
        bounds: Bounds | None = None,
        tolerations: Sequence[Object] = (),
    ) -> None:
        self.checked, self.spec = checked, checked.tolerating(tolerations).placement
        self.counts_cards = self.spec.devices.kind != "cpu"
        self._left_out, self._bounds = job.status.left_out, bounds
        with world.cluster.lock:
            version, every_node = world.cluster.nodes_version, world.cluster.nodes()
        usable = volumes.usable_nodes(job, self.spec, every_node, world.api, world.cluster, world.settings)
        self.nodes: list[Node] = usable[0]
        self.coordinator_nodes = usable[1]

        narrowed = None if len(self.nodes) == len(every_node) else [node.name for node in self.nodes]
        templates = [self.spec.pod_template, self.spec.server_pod_template]
        rules = json.dumps([templates, self.spec.devices.kind, self.spec.devices.products, narrowed])
        question = (world.cluster, version, rules, tuple(self._left_out), bounds)
        if len(_idle_by_question) > _MOST_REMEMBERED:
            _idle_by_question.clear()
        idle = _idle_by_question[question] = _idle_by_question.get(question) or self._survey_idle()
        self.idle = idle.inventory
        """The cluster as if it ran nothing."""
        self.cards = idle.cards
        """The entries of `idle` that have usable cards, largest first."""
        self.pools, self.total = idle.pools, idle.total

    @property
    def capacity(self) -> Offer:
        return {pool_of(entry): entry.free for entry in self.cards}

    def inventory(self, pods: Iterable[Pod], findings: Iterable[Finding] = (), offer: Offer | None = None) -> Inventory:
        """What these pods leave free, and with an `offer` no more cards than it has."""
        any_product = self.spec.model_copy(update={"devices": self.spec.devices.model_copy(update={"products": None})})
        whole = take_inventory(self.nodes, pods, any_product, findings)
        hosts = whole.hosts
        if bounds := self._bounds:
            hosts = [
                host.model_copy(
                    update={
                        "takes_stages": host.takes_stages and host.node in bounds.stage_nodes,
                        "takes_servers": host.takes_servers and host.node in bounds.server_nodes,
                    }
                )
                for host in hosts
            ]
        return Inventory(gpus=[self._limited(entry, offer) for entry in whole.gpus], hosts=hosts)

    def _survey_idle(self) -> _Idle:
        inventory = self.inventory([])
        usable = [entry for entry in inventory.gpus if entry.free and self.counts_cards]
        cards = sorted(usable, key=lambda entry: -(entry.memory_mib or 0))
        return _Idle(inventory, cards, shared(tuple(map(pool_of, cards))), sum(entry.free for entry in cards))

    def _limited(self, entry: Gpus, offer: Offer | None) -> Gpus:
        if not entry.free:
            return entry
        if reason := self._why_not(entry):
            return entry.model_copy(update={"free": 0, "reason": reason})
        offered = entry.free if offer is None else offer.get(pool_of(entry), 0)
        if offered < entry.free:
            return entry.model_copy(update={"free": offered, "reason": "kept for other jobs, or beyond the quota"})
        return entry

    def _why_not(self, entry: Gpus) -> str | None:
        devices = self.spec.devices
        unnamed = entry.product is None and devices.kind == "gpu"  # a profile pod will name it
        if devices.products and not unnamed and not matches(entry.product, devices.products):
            return "the product does not match spec.devices.products"
        if self._bounds and pool_of(entry) not in self._bounds.pools:
            return "Kueue did not admit the job to it"
        return next((card.message for card in self._left_out if _covers(card, entry)), None)


def pool_of(entry: Gpus) -> Pool:
    return entry.node, entry.resource or ""


def leave_out(job: JobView, cards: Iterable[LeftOut]) -> Decision:
    """Records the cards that the status does not list yet."""
    decision, listed = NOTHING, job.status.left_out
    for card in cards:
        card = card.model_copy(update={"message": card.message[:500]})
        if card not in listed:
            listed = [*listed, card]
            which = f"the cards of {card.node}" if card.node else f"every {card.product}"
            decision += update(left_out=listed)
            decision += announce("CardLeftOut", f"Leaving out {which}: {card.message}", warning=True)
    return decision


def _covers(card: LeftOut, entry: Gpus) -> bool:
    """A node may have several products, each under a resource of its own."""
    if card.node is None:
        return card.product == entry.product
    return card.node == entry.node and (entry.product is None or card.product in (None, entry.product))
