"""Who trains in each generation of an attempt. It is a state machine, free of sockets, threads and clocks.

A *generation* is a plan, whose workers and servers stay the same until the next one begins. A member goes through
these states, and may depart from any of them:

    starting  ->  prepared  ->  entering  ->  training
              all its        a generation   all members have entered it,
              processes      begins         so this one has the job's weights
              are ready
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from hetpipe_core.formats.attempt import COORDINATOR, Departure, Membership, StageId, server_name, stage_names
from hetpipe_core.formats.plan import Plan, ServerPlan, WorkerPlan
from hetpipe_core.formats.roster import Roster
from hetpipe_core.wsp.narrowing import narrowed


@dataclass(eq=False)
class _Member:
    number: int
    plan: WorkerPlan | ServerPlan
    founder: bool
    """Whether it is in the attempt's own plan."""
    state: Literal["starting", "prepared", "entering", "training"] = "starting"
    leaving: Departure | None = None
    """Set if it should leave when the next generation begins."""
    prepared: set[str] = field(default_factory=set)

    @property
    def is_worker(self) -> bool:
        return isinstance(self.plan, WorkerPlan)

    @property
    def processes(self) -> list[str]:
        if isinstance(self.plan, ServerPlan):
            return [server_name(self.number)]
        return stage_names(self.number, self.plan)


class Generations:
    def __init__(self, plan: Plan, fewest_devices: int = 1) -> None:
        self.number = -1
        self.plan = self.wanted = plan
        """That of the current generation, and that of the newest roster."""
        self.broken = False
        """Whether the current generation has lost a member, so that it cannot go on."""
        self.change_due = False
        """Whether a new generation should begin once the workers are at rest."""
        self.shares: dict[int, float] = {}
        """For each worker that is slow: the part of its planned batch that it should get."""
        self._fewest_devices = min(fewest_devices, len(plan.stages))  # a plan may leave out cards that it was offered
        self._members: list[_Member] = []
        self._by_process: dict[str, _Member] = {}
        self._gone: set[str] = set()
        self._departures: list[Departure] = []
        self._revision = self._forgotten = 0
        self._shares_in_force: dict[int, float] = {}
        self._add(plan)

    def __contains__(self, process: str) -> bool:
        return process in self._by_process

    @property
    def processes(self) -> list[str]:
        return list(self._by_process)

    @property
    def starting(self) -> list[str]:
        """The processes of those members that are not prepared yet."""
        return self._processes_in("starting")

    @property
    def active(self) -> list[str]:
        """The processes of the current generation that are still there."""
        return self._processes_in("entering", "training")

    @property
    def senior(self) -> list[str]:
        """The stages of the first worker that is still there."""
        firsts = (str(StageId(number, 0)) for number in self.plan.workers_by_number)
        return next((self.fellows(first) for first in firsts if first in self), [])

    @property
    def leaving(self) -> set[str]:
        """The processes that the next generation will not have."""
        return set(self.active) - {process for member in self._staying() for process in member.processes}

    @property
    def has_newcomers(self) -> bool:
        """Whether some worker of the current generation may lack the job's newest weights."""
        return any(member.is_worker and member.state == "entering" for member in self._members)

    @property
    def can_go_on(self) -> bool:
        """Whether some worker has the job's newest weights. At first, those of the attempt's own plan do."""
        return any(member.is_worker and self._has_weights(member) for member in self._members)

    @property
    def waiting(self) -> bool:
        return len(self.plan.stages) < self._fewest_devices

    def fellows(self, process: str) -> list[str]:
        """All processes of the member that this one belongs to."""
        return self._by_process[process].processes

    def worker_of(self, process: str) -> tuple[int, WorkerPlan]:
        member = self._by_process[process]
        assert isinstance(member.plan, WorkerPlan)
        return member.number, member.plan

    def take(self, roster: Roster) -> tuple[list[str], list[Departure]]:
        """Returns the processes that are new, and the members that are retired before they ever trained."""
        if roster.revision <= self._revision:
            return [], []
        self._revision, self.wanted = roster.revision, roster.plan
        seen = max(0, min(roster.seen - self._forgotten, len(self._departures)))
        self._departures, self._forgotten = self._departures[seen:], self._forgotten + seen
        new, retired = self._add(roster.plan), []
        for member in list(self._members):
            listed = roster.plan.workers_by_number if member.is_worker else roster.plan.servers_by_number
            if member.number in listed:
                member.plan = listed[member.number]
            elif member.processes != [COORDINATOR]:
                member.leaving = member.leaving or Departure(processes=member.processes, cause="retired")
                if member.state in ("starting", "prepared") and not self._has_weights(member):
                    retired.append(self._remove(member, member.leaving))
        self._review()
        return new, retired

    def prepare(self, process: str) -> None:
        member = self._by_process[process]
        member.prepared.add(process)
        if len(member.prepared) == len(member.processes):
            member.state = "prepared"
            self._review()

    def lose(self, process: str, message: str) -> Departure:
        member = self._by_process[process]
        self.broken |= member.state in ("entering", "training")
        departure = Departure(processes=member.processes, cause="lost", culprit=process, message=message)
        self._remove(member, departure)
        self._review()
        return departure

    def release(self, process: str, cause: Literal["stopped", "slow"], message: str) -> None:
        """Let this process's member leave when the next generation begins."""
        member = self._by_process[process]
        member.leaving = Departure(processes=member.processes, cause=cause, culprit=process, message=message)
        self._review()

    @property
    def must_stop(self) -> bool:
        """Whether a worker that got SIGTERM cannot leave, because no other could carry the job on."""
        return self.can_go_on and all(
            member.leaving and member.leaving.cause == "stopped"
            for member in self._members
            if member.is_worker and self._has_weights(member)
        )

    def can_spare(self, process: str) -> bool:
        """Whether enough devices would go on training without this process's worker."""
        others = (each for each in self._staying() if each.is_worker and each is not self._by_process[process])
        return sum(len(member.processes) for member in others if member.state == "training") >= self._fewest_devices

    def resize(self, shares: Mapping[int, float]) -> None:
        self.shares = dict(shares)
        self._review()

    def begin(self) -> list[Departure]:
        """Begin the next generation, whose first worker has the job's weights. Returns those that leave."""
        staying = self._staying()
        leaving = [member for member in self._members if member.leaving and member not in staying]
        departures = [self._remove(member, member.leaving) for member in leaving if member.leaving]
        self.plan, self._shares_in_force = self._plan_for(staying), dict(self.shares)
        for member in staying:
            if member.state == "prepared":
                member.state = "training" if self._has_weights(member) else "entering"
        self.number, self.broken = self.number + 1, False
        self._review()
        return departures

    def enter(self) -> None:
        """Every member has entered the current generation."""
        for member in self._members:
            if member.state == "entering":
                member.state = "training"
        self._review()

    def membership(self) -> Membership:
        active = {(each.is_worker, each.number) for each in self._members if each.state in ("entering", "training")}
        workers = self.plan.workers_by_number.items()
        return Membership(
            revision=self._revision,
            generation=max(self.number, 0),
            batch_sizes={number: worker.batch_size for number, worker in workers if (True, number) in active},
            servers=[number for number in self.plan.servers_by_number if (False, number) in active],
            departures=self._departures,
            forgotten=self._forgotten,
            waiting=self.waiting,
        )

    def _add(self, plan: Plan) -> list[str]:
        listed: Iterable[tuple[int, WorkerPlan | ServerPlan]]
        listed = (*plan.servers_by_number.items(), *plan.workers_by_number.items())
        members = [_Member(number, each, founder=not self._revision) for number, each in listed]
        new = [each for each in members if each.processes[0] not in self and each.processes[0] not in self._gone]
        self._members += new
        self._by_process |= {process: member for member in new for process in member.processes}
        return [process for member in new for process in member.processes]

    def _remove(self, member: _Member, departure: Departure) -> Departure:
        self._members.remove(member)
        for process in member.processes:
            del self._by_process[process]
        if member.is_worker:
            self.shares.pop(member.number, None)
        self._gone.add(member.processes[0])
        self._departures = [*self._departures, departure]
        return departure

    def _has_weights(self, member: _Member) -> bool:
        return member.state == "training" or (member.founder and self.number < 0)

    def _processes_in(self, *states: str) -> list[str]:
        return [process for process, member in self._by_process.items() if member.state in states]

    def _staying(self) -> list[_Member]:
        """The next generation's members. The last one that has the weights stays until it has handed them on."""
        ready = [member for member in self._members if member.state != "starting"]
        staying = [member for member in ready if not member.leaving]
        holders = [member for member in ready if member.is_worker and self._has_weights(member)]
        if all(member.leaving for member in holders):
            holders.sort(key=lambda member: member.leaving is not None and member.leaving.cause == "stopped")
            staying += holders[:1]
        in_force = {number: place for place, number in enumerate(self.plan.workers_by_number)}

        def seniority(member: _Member) -> tuple[bool, int]:
            place = in_force.get(member.number, len(in_force)) if member.is_worker else member.number
            return member.is_worker and not self._has_weights(member), place

        return sorted(staying, key=seniority)

    def _plan_for(self, members: list[_Member]) -> Plan:
        workers = {each.number: each.plan for each in members if isinstance(each.plan, WorkerPlan)}
        servers = {each.number: each.plan for each in members if isinstance(each.plan, ServerPlan)}
        return narrowed(self.wanted, workers, dict(sorted(servers.items())), self.shares)

    def _review(self) -> None:
        """A roster's new shards and wave suit all of its members, so they alone cause no change until all are there."""
        staying = self._staying()
        if self.number < 0 or not self.can_go_on:
            return
        others = {process for member in staying for process in member.processes} != set(self.active)
        replanned = self.shares != self._shares_in_force or not self.starting
        self.change_due = self.broken or others or (replanned and _differ(self._plan_for(staying), self.plan))


def _differ(one: Plan, other: Plan) -> bool:
    def essence(plan: Plan) -> object:
        batches = {number: worker.batch_size for number, worker in plan.workers_by_number.items()}
        return plan.sync, batches, {number: server.shard for number, server in plan.servers_by_number.items()}

    return essence(one) != essence(other)
