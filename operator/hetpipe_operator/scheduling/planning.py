"""Asks the planner, and tells a job that must wait from one that could never fit."""

from hetpipe_core.formats.plan import Plan
from hetpipe_core.gpus import Inventory, Pod
from hetpipe_core.planner import NoPlanError, make_plan
from hetpipe_operator.context import ReconcileContext, Wait
from hetpipe_operator.profiling import links
from hetpipe_operator.profiling.coverage import Survey
from hetpipe_operator.scheduling import quota
from hetpipe_operator.scheduling.candidates import Candidates
from hetpipe_operator.scheduling.queue import Offer

HEADROOM_STEP = 0.1
"""The further share of memory that stays unused after each time that it ran out."""
_MOST_HEADROOM = 0.6


class Planner:
    """`ceiling` is the most devices that the quota leaves, if that is a limit."""

    def __init__(
        self, job: ReconcileContext, prospects: Candidates, survey: Survey, allowed: dict[str, int], ceiling: int | None
    ) -> None:
        self._job, self._prospects, self._survey, self._allowed, self._ceiling = (
            job,
            prospects,
            survey,
            allowed,
            ceiling,
        )
        self._links = links.known(job)

    def plan(self, pods: list[Pod], offer: Offer, queued: Wait) -> Plan:
        job, prospects = self._job, self._prospects
        if len({resource for _, resource in offer}) > 1:  # otherwise the ceiling suffices, and the planner chooses
            offer = quota.trim(offer, self._allowed)
        if not prospects.counts_cards or sum(offer.values()) >= prospects.spec.devices.min:
            try:
                return self._make(prospects.inventory(pods, self._survey.findings, offer))
            except NoPlanError as error:
                queued = Wait("Queued", f"Waiting for more or larger devices: {error}", job.settings.patience_seconds)
        if job.notes.avoided:
            job.notes.avoided.clear()
            job.again(0)
        self._check_hope()
        if not job.notes.starved:
            job.notes.starved = True
            prospects.enter_line(None)
        raise queued

    def _check_hope(self) -> None:
        if not self._survey.complete:
            return
        idle = self._prospects.inventory([], self._survey.findings)
        question = hash((self._job.generation, self._ceiling, self._job.status.restarts, idle.model_dump_json()))
        if self._job.notes.hopeful == question:
            return
        try:
            self._make(idle)
        except NoPlanError as error:
            if self._ceiling is not None:
                message = f"The job does not fit the {self._ceiling} GPUs that the namespace's quota leaves: {error}"
                raise Wait("QuotaExceeded", message, self._job.settings.patience_seconds) from None
            raise Wait("CannotFit", f"The job would not fit this cluster even if it were idle: {error}") from None
        self._job.notes.hopeful = question

    def _make(self, inventory: Inventory) -> Plan:
        spec, status = self._prospects.spec, self._job.status
        assert self._survey.profile is not None
        if self._ceiling is not None:
            most = min(self._ceiling, spec.devices.max or self._ceiling)
            spec = spec.model_copy(update={"devices": spec.devices.model_copy(update={"max": most})})
        usable = 1 - min(HEADROOM_STEP * status.out_of_ram, _MOST_HEADROOM)
        hosts = [
            host.model_copy(update={"ram_mib": int(host.ram_mib * usable)})
            for host in inventory.hosts
            if host.node not in self._job.notes.avoided or any(e.free and e.node == host.node for e in inventory.gpus)
        ]
        return make_plan(
            spec,
            Inventory(gpus=inventory.gpus, hosts=hosts),
            self._survey.profile,
            links=self._links,
            plan_version=1,
            extra_headroom=min(HEADROOM_STEP * status.out_of_memory, _MOST_HEADROOM),
            samples_per_step=status.plan.samples_per_wave if status.plan and spec.sync.mode == "synchronous" else None,
            coordinator_nodes=self._prospects.coordinator_nodes,
        )
