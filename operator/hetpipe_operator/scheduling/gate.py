"""What decides how much of the cluster a job may have: nothing beyond HetPipe's own queue, or Kueue."""

from dataclasses import dataclass
from typing import Protocol

from hetpipe_core.formats.plan import Plan
from hetpipe_core.kube_api import Object
from hetpipe_operator.job.decision import NOTHING, Decision
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling.candidates import Bounds, Candidates
from hetpipe_operator.scheduling.tickets import Offer
from hetpipe_operator.scheduling.usage import Pool, devices_in

FIRST_PRIORITY = 2**31
"""Above any pod's: for cards that are the job's already."""


@dataclass(frozen=True)
class Grant:
    """Leave to start. Which free cards the job gets is still up to the `AdmissionQueue`."""

    priority: int
    """Its priority in that queue."""
    most_devices: int | None = None
    bounds: Bounds | None = None
    shares: tuple[tuple[frozenset[Pool], int], ...] = ()
    """Sets of pools, each with the most devices that the job may take from it."""
    tolerations: tuple[Object, ...] = ()
    workload_uid: str | None = None

    def trim(self, offer: Offer) -> Offer:
        """The part of the offer that the shares cover, on as few nodes as can be."""
        if not self.shares:
            return offer
        trimmed = dict.fromkeys(offer, 0)
        for pools, left in self.shares:
            for pool in sorted(pools & offer.keys(), key=lambda pool: (-offer[pool], pool)):
                trimmed[pool] = min(offer[pool], left)
                left -= trimmed[pool]
        return {pool: count for pool, count in trimmed.items() if count}


class Gate(Protocol):
    """One is made for each reconcile."""

    def tolerations(self) -> list[Object]:
        """All that a grant might add to the job's pods."""

    def grant(self, job: JobView, candidates: Candidates) -> Grant:
        """Raises `Wait` until the job may start."""

    def require_room(self, job: JobView, candidates: Candidates, plan: Plan) -> None:
        """If the grant does not cover the plan, asks for one that does and raises `Wait`."""

    def running_grant(self, job: JobView, candidates: Candidates) -> Grant | None:
        """What a job that trains may grow to. None if it is losing its grant."""

    def covers(self, job: JobView, candidates: Candidates, plan: Plan) -> bool:
        """Whether the grant suffices for the plan."""

    def check_admission(self, job: JobView) -> Decision:
        """Ends the attempt if its grant has been taken back."""

    def report(self, job: JobView) -> Decision:
        """Tells the quota's keeper what has become of the job."""


class OpenGate:
    """The built-in way: the job joins the queue at once, with its pods' priority, and may take whatever is free."""

    def tolerations(self) -> list[Object]:
        return []

    def grant(self, job: JobView, candidates: Candidates) -> Grant:
        if kept := devices_in(job.status.next_cards or ()):
            shares = tuple((frozenset([pool]), count) for pool, count in kept.items())
            return Grant(FIRST_PRIORITY, kept.total(), shares=shares)
        return Grant(candidates.checked.priority)

    def running_grant(self, job: JobView, candidates: Candidates) -> Grant | None:
        return Grant(candidates.checked.priority)

    def covers(self, job: JobView, candidates: Candidates, plan: Plan) -> bool:
        return True

    def require_room(self, job: JobView, candidates: Candidates, plan: Plan) -> None:
        pass

    def check_admission(self, job: JobView) -> Decision:
        return NOTHING

    def report(self, job: JobView) -> Decision:
        return NOTHING
