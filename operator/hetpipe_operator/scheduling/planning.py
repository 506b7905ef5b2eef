"""Asks the planner, with what earlier attempts have taught about memory."""

from contextlib import suppress

from hetpipe_core.api.status import JobStatus
from hetpipe_core.elastic import PolicyState
from hetpipe_core.formats.plan import FIRST_RULE, MergeRule, Plan, keep_rule
from hetpipe_core.gpus import Inventory
from hetpipe_core.planner import Links, NoPlanError, make_plan
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.profiling import images
from hetpipe_operator.profiling.coverage import Survey
from hetpipe_operator.scheduling import room
from hetpipe_operator.scheduling.candidates import Candidates

HEADROOM_STEP = 0.1
"""The further share of each card that stays unused after each time that one ran out of memory."""
_MOST_HEADROOM = 0.6
RAM_GROWTH = 1.5
"""Pods request this many times more RAM after each time that one ran out of it."""
_MOST_RAM_GROWTHS = 6
_SPOT_LABELS = {
    ("cloud.google.com/gke-spot", "true"),
    ("eks.amazonaws.com/capacityType", "SPOT"),
    ("karpenter.sh/capacity-type", "spot"),
    ("kubernetes.azure.com/scalesetpriority", "spot"),
}


class Planner:
    """Plans one job by one survey. `ceiling` is the most devices that a ResourceQuota leaves, if that is a limit."""

    def __init__(self, job: JobView, survey: Survey, links: Links, ceiling: int | None, notes: Notes) -> None:
        self._job, self._survey, self._links, self._ceiling, self._notes = job, survey, links, ceiling, notes

    def plan(self, candidates: Candidates, inventory: Inventory, most_devices: int | None = None) -> Plan:
        """Raises `NoPlanError` if the job does not fit."""
        if steady := self._steady_nodes(candidates, inventory):
            with suppress(NoPlanError):
                return self._plan(candidates, inventory, most_devices, steady)
        return self._plan(candidates, inventory, most_devices, candidates.coordinator_nodes)

    def _steady_nodes(self, candidates: Candidates, inventory: Inventory) -> set[str]:
        """Where server 0 had better run, if some of the cards are on spot nodes or on one that the job has lost.

        An elastic attempt outlives the loss of any node but that one.
        """
        last = self._job.status.last_interruption
        weak = {node.name for node in candidates.nodes if not _SPOT_LABELS.isdisjoint(node.labels.items())}
        if last and last.reason == "NodeLost" and last.node:
            weak.add(last.node)
        allowed = {entry.node for entry in inventory.gpus if entry.free}
        if candidates.coordinator_nodes is not None:
            allowed &= candidates.coordinator_nodes
        return allowed - weak if allowed & weak and images.take_rosters(self._survey.formats.values()) else set()

    def _plan(
        self, candidates: Candidates, inventory: Inventory, most_devices: int | None, coordinator_nodes: set[str] | None
    ) -> Plan:
        status = self._job.status
        spec = keep_rule(candidates.spec, merge_rule(status))
        assert self._survey.profile is not None
        most = min(filter(None, (spec.devices.max, self._ceiling, most_devices)), default=None)
        with_cards = {entry.node for entry in inventory.gpus if entry.free}
        hosts = [host for host in inventory.hosts if host.node in with_cards or host.node not in self._notes.avoided]
        kept = status.samples_per_step or (status.plan.samples_per_wave if status.plan else None)
        plan = make_plan(
            spec.model_copy(update={"devices": spec.devices.model_copy(update={"max": most})}),
            with_less_ram(Inventory(gpus=inventory.gpus, hosts=hosts), status),
            self._survey.profile,
            links=self._links,
            extra_headroom=extra_headroom(status),
            samples_per_step=kept if spec.sync.mode == "synchronous" else None,
            coordinator_nodes=coordinator_nodes,
            plan_version=images.plan_version(self._survey.formats.values()),
        )
        return room.fit_requests(plan, candidates.idle, inventory, ram_growth(status))

    def why_never(self, candidates: Candidates) -> NoPlanError | None:
        """Why the job would not fit even if the cluster were idle. None if it would, or if that is not yet known."""
        if not self._survey.complete:
            return None
        job, idle = self._job, candidates.inventory([], self._survey.findings)
        facts = (job.generation, job.status.restarts, self._ceiling, self._survey.division, idle.model_dump_json())
        if self._notes.fits_idle != hash(facts):
            try:
                self.plan(candidates, idle)
            except NoPlanError as error:
                return error
            self._notes.fits_idle = hash(facts)
        return None

    def smallest(self, candidates: Candidates, devices: int) -> Plan:
        """A plan for the idle cluster that takes few devices. It tries that many, then twice as many, and so on."""
        idle = candidates.inventory([], self._survey.findings)
        while devices < candidates.total:
            try:
                return self.plan(candidates, idle, devices)
            except NoPlanError:
                devices *= 2
        return self.plan(candidates, idle)


def extra_headroom(status: JobStatus) -> float:
    return min(HEADROOM_STEP * status.out_of_memory, _MOST_HEADROOM)


def ram_growth(status: JobStatus) -> float:
    return RAM_GROWTH ** min(status.out_of_ram, _MOST_RAM_GROWTHS)


def with_less_ram(inventory: Inventory, status: JobStatus) -> Inventory:
    """So that a plan for it still fits once its requests have grown."""
    hosts = [host.model_copy(update={"ram_mib": int(host.ram_mib / ram_growth(status))}) for host in inventory.hosts]
    return Inventory(gpus=inventory.gpus, hosts=hosts)


def merge_rule(status: JobStatus) -> MergeRule | None:
    """That of the job's earlier plans."""
    if status.plan is None:
        return None
    return MergeRule(status.plan.merge or FIRST_RULE.merge, status.plan.compression or FIRST_RULE.compression)


def earlier_policy(status: JobStatus) -> PolicyState | None:
    """What the policy learned in the job's last attempt."""
    roster = status.attempt and status.attempt.roster
    return PolicyState.model_validate(roster.policy) if roster else None
