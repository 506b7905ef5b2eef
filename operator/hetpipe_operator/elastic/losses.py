"""Takes the members that have left off the roster, and ends an attempt that stays below `devices.min`."""

from hetpipe_core.api.status import LeftOut
from hetpipe_core.elastic import PolicyTimes, Situation, decide
from hetpipe_core.elastic.losses import survivors
from hetpipe_core.formats.attempt import Outcome, process_names
from hetpipe_core.gpus import Inventory
from hetpipe_core.kube_api import ApiError
from hetpipe_operator.builders.orders import processes
from hetpipe_operator.elastic import joiners, rosters
from hetpipe_operator.elastic.observation import Observation
from hetpipe_operator.job.decision import NOTHING, Cause, Decision, again, announce
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling.candidates import leave_out
from hetpipe_operator.scheduling.world import World
from hetpipe_operator.settings import Settings

_NO_CARDS = Inventory(gpus=[], hosts=[])


def drop(job: JobView, seen: Observation, world: World, notes: Notes) -> Decision:
    """Their cards are not planned again yet. They may be on a dead node, and waiting jobs come first."""
    if seen.membership is None:
        return again(world.settings.poll_seconds)
    plan, members = seen.orders.plan, {process.name: process for process in processes(seen.orders)}
    stuck = joiners.stuck((members[name] for name in job.roster.joining), seen, world.settings, notes)
    ended = {name: Outcome(process=name, reason="Stopped") for name in stuck} | seen.ended
    left = survivors(plan, seen.membership, ended)
    if (len(left.workers), len(left.servers)) == (len(plan.workers), len(plan.servers)):
        has_exits = any(seen.pods[name].outcome for name in process_names(plan) if name in seen.pods)
        return again(world.settings.poll_seconds) if has_exits else NOTHING

    times = policy_times(world.settings)
    situation = Situation(job.spec, plan, seen.membership, _NO_CARDS, None, job.now.timestamp(), ended, times=times)
    decided = decide(situation, rosters.policy_state(job))
    if decided.roster is None:
        return again(world.settings.poll_seconds)
    try:
        decision = rosters.revise(job, seen, decided, world.api, notes)
    except ApiError as error:
        if not error.refusal:
            raise
        return _warn_once(decided.roster.revision, error, notes) + again(world.settings.retry_seconds)
    for name, why in stuck.items():
        decision += joiners.avoid(members[name], why, notes)
    unusable = [each for each in ended.values() if each.reason == "UnusableDevice" and plan.device_kind != "cpu"]
    return decision + leave_out(job, [LeftOut(node=members[one.process].node, message=one.message) for one in unusable])


def _warn_once(revision: int, error: ApiError, notes: Notes) -> Decision:
    if notes.refused_revision == revision:
        return NOTHING
    notes.refused_revision = revision
    message = f"The job cannot replace what it has lost until the cluster accepts the ConfigMap of a new plan: {error}"
    return announce("RosterRefused", message, warning=True)


def check_minimum(job: JobView, seen: Observation, settings: Settings, notes: Notes) -> Decision:
    """A job that cannot train must not hold cards for long. In the queue it may also ask an autoscaler for more."""
    devices, least = len(seen.orders.plan.stages), job.spec.devices.min
    if devices >= least or job.roster.probing:
        notes.first_seen.pop("too few devices", None)
        return NOTHING
    if left := notes.seconds_left("too few devices", 4 * settings.patience_seconds):
        return again(left)
    message = f"The job has {devices} devices left, spec.devices.min is {least}, and no others have come"
    return Decision(cause=Cause("TooFewDevices", message, "cluster", graceful=True))


def policy_times(settings: Settings) -> PolicyTimes:
    return PolicyTimes(settle=settings.retry_seconds / 2, review=10 * settings.patience_seconds)
