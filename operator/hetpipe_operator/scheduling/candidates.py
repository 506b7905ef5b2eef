"""The nodes and cards that a job could use, and its place in the line for them."""

from collections.abc import Iterable

from hetpipe_core.api.status import LeftOut
from hetpipe_core.gpus import Finding, Gpus, Inventory, Pod, take_inventory
from hetpipe_core.gpus.products import matches
from hetpipe_operator.context import Event, ReconcileContext
from hetpipe_operator.scheduling import preflight, volumes
from hetpipe_operator.scheduling.queue import Offer, Ticket, shared


class Candidates:
    def __init__(self, job: ReconcileContext) -> None:
        self._job = job
        self.spec, self._priority = preflight.check(job)
        self._nodes, self.coordinator_nodes = volumes.usable_nodes(job, self.spec, job.cluster.nodes())
        self.counts_cards = self.spec.devices.kind != "cpu"
        self.idle = self.inventory([])
        """The cluster as if it ran nothing."""

    @property
    def cards(self) -> list[Gpus]:
        """Largest first."""
        usable = [entry for entry in self.idle.gpus if entry.free and self.counts_cards]
        return sorted(usable, key=lambda entry: -(entry.memory_mib or 0))

    def inventory(self, pods: Iterable[Pod], findings: Iterable[Finding] = (), offer: Offer | None = None) -> Inventory:
        any_product = self.spec.model_copy(update={"devices": self.spec.devices.model_copy(update={"products": None})})
        whole = take_inventory(self._nodes, pods, any_product, findings)
        return whole.model_copy(update={"gpus": [self._limited(entry, offer) for entry in whole.gpus]})

    def enter_line(self, enough: int | None) -> None:
        job = self._job
        pools = shared(tuple((entry.node, entry.resource or "") for entry in self.cards))
        job.line.enter(Ticket(job.key, self._priority, job.raw["metadata"]["creationTimestamp"], pools, enough))
        job.in_line = True

    def _limited(self, entry: Gpus, offer: Offer | None) -> Gpus:
        if not entry.free:
            return entry
        devices = self.spec.devices
        unnamed = entry.product is None and devices.kind == "gpu"  # a profile pod will name it
        if devices.products and not unnamed and not matches(entry.product, devices.products):
            return entry.model_copy(update={"free": 0, "reason": "the product does not match spec.devices.products"})
        for card in self._job.status.left_out:
            if card.node == entry.node if card.node else card.product == entry.product:
                return entry.model_copy(update={"free": 0, "reason": card.message})
        offered = entry.free if offer is None else offer.get((entry.node, entry.resource or ""), 0)
        if offered < entry.free:
            return entry.model_copy(update={"free": offered, "reason": "kept for other jobs, or beyond the quota"})
        return entry


def leave_out(job: ReconcileContext, cards: Iterable[LeftOut]) -> None:
    for card in cards:
        card = card.model_copy(update={"message": card.message[:500]})
        if card not in job.status.left_out:
            job.update(left_out=[*job.status.left_out, card])
            which = f"the cards of {card.node}" if card.node else f"every {card.product}"
            job.events.append(Event("CardLeftOut", f"Leaving out {which}: {card.message}", warning=True))
