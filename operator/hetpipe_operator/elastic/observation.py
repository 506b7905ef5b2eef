"""What one reconcile sees of an elastic attempt: its members, their pods, and what server 0 reports."""

from dataclasses import dataclass, replace

from hetpipe_core.elastic import ends_attempt
from hetpipe_core.elastic.losses import JOBS_OWN_FAULTS, survivors
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, Membership, Outcome, Progress, stage_names
from hetpipe_core.formats.probing import Probing
from hetpipe_operator.attempts import progress
from hetpipe_operator.attempts.orders import load_probing
from hetpipe_operator.attempts.pod_state import PodState, list_pods
from hetpipe_operator.attempts.training import running_since
from hetpipe_operator.attempts.verdict import judge
from hetpipe_operator.builders.orders import Orders, processes
from hetpipe_operator.builders.pods import Process
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling.world import World

_CONSEQUENCES = ("PeerLost", "Stopped")
"""Members also end in these ways when the whole attempt does, a moment before server 0's pod shows it."""


@dataclass(frozen=True)
class Observation:
    orders: Attempt
    """With the plan of the newest roster."""
    probing: Probing | None
    pods: dict[str, PodState]
    """By process."""
    progress: Progress | None
    """None if server 0 did not answer."""
    ended: dict[str, Outcome]
    """The members that have ended, and the leavers that ended by the job's own fault."""

    @property
    def membership(self) -> Membership | None:
        return self.progress.membership if self.progress else None

    @property
    def all_orders(self) -> list[Orders]:
        return [self.orders] if self.probing is None else [self.orders, self.probing]

    def goes_on(self, job: JobView) -> bool:
        """A worker that has never trained lacks the weights, so it cannot carry the attempt on alone."""
        plan, membership = self.orders.plan, self.membership
        if ends_attempt(plan, membership or Membership(), self.ended):
            return False
        if membership is None:
            return True
        left = survivors(plan, membership, self.ended).workers
        lost = plan.workers_by_number.keys() - left.keys()
        all_joining = all(stage_names(number, worker)[0] in job.roster.joining for number, worker in left.items())
        return not (lost and all_joining and membership.batch_sizes.keys() <= lost)

    def after(self, job: JobView, notes: Notes) -> "Observation":
        """With the orders that this reconcile's decisions have left the job with."""
        digest, orders = notes.orders or ("", None)
        current = orders if digest == job.attempt.digest and isinstance(orders, Attempt) else self.orders
        return replace(self, orders=current, probing=self.probing if job.roster.probing else None)

    def suspects(self, job: JobView) -> list[Process]:
        """The processes among which the cause of the attempt's end lies."""
        stages = [process for process in processes(self.orders) if process.role == "stage"]
        found = {process.name: process for process in stages if process.name not in job.roster.unlaunched}
        at_fault = [self.pods[name] for name, outcome in self.ended.items() if outcome.reason in JOBS_OWN_FAULTS]
        found |= {pod.process: Process(pod.process, "stage", pod.node) for pod in at_fault}
        return list((found | {COORDINATOR: processes(self.orders)[0]}).values())


def observe(job: JobView, orders: Attempt, world: World, notes: Notes) -> Observation:
    pods = {pod.process: pod for pod in list_pods(job, world.api)}
    coordinator, *others = processes(orders)
    ended = {}
    if outcome := _end_of_coordinator(job, coordinator, pods, world):
        ended[COORDINATOR] = outcome
    for process in others:
        was_made = process.name not in job.roster.unlaunched
        if was_made and (outcome := _end_of(process, pods.get(process.name), world, notes)):
            ended[process.name] = outcome
    for leaver in job.roster.leaving:
        pod = pods.get(leaver.process)
        if pod and pod.role != "profile" and (outcome := _own_fault(pod)):
            ended[leaver.process] = outcome
    report = None if COORDINATOR in ended else progress.read(pods.get(COORDINATOR))
    return Observation(orders, load_probing(job, world.api, notes), pods, report, ended)


def _end_of_coordinator(job: JobView, process: Process, pods: dict[str, PodState], world: World) -> Outcome | None:
    pod, since = pods.get(COORDINATOR), running_since(job)
    if pod and pod.outcome:
        return pod.outcome
    cause = judge([process], pods, world.cluster.is_lost, since.timestamp() if since else None)
    return Outcome(process=COORDINATOR, reason="Stopped", message=cause.message) if cause else None


def _end_of(process: Process, pod: PodState | None, world: World, notes: Notes) -> Outcome | None:
    """One that is being evicted has not ended yet: it leaves after its wave, and loses no work."""
    name = process.name
    if pod and (fault := _own_fault(pod)):
        return fault
    if world.cluster.is_lost(process.node or ""):
        return Outcome(process=name, reason="Silent", message=f"the node {process.node} is lost")
    if pod is None:  # a server's StatefulSet may be about to make one, and server 0 reports a server that is gone
        return Outcome(process=name, reason="Stopped") if process.role == "stage" else None
    if (trouble := pod.disruption) and not pod.running:
        blameless = trouble.reason not in ("Rejected", "NodeLost")
        return Outcome(process=name, reason="Stopped" if blameless else "Silent", message=trouble.message)
    if pod.outcome and pod.outcome.reason in _CONSEQUENCES:
        return None if notes.seconds_left(f"ended {name}", world.settings.patience_seconds / 5) else pod.outcome
    return pod.outcome


def _own_fault(pod: PodState) -> Outcome | None:
    if pod.outcome and pod.outcome.reason in JOBS_OWN_FAULTS:
        return pod.outcome
    return Outcome(process=pod.process, reason="OutOfMemory") if pod.killed_for_ram else None
