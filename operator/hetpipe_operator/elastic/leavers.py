"""Removes the pods of processes that have left. Their cards go back to the queue only once those pods are gone."""

from hetpipe_core.api.status import Leaver
from hetpipe_operator.attempts.draining import copy_log, remove_sets
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.builders.pods import orders_name
from hetpipe_operator.elastic import rosters
from hetpipe_operator.elastic.observation import Observation
from hetpipe_operator.job.decision import NOTHING, Decision, again, announce
from hetpipe_operator.job.endings import SHORT_GRACE_SECONDS
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling.world import World
from hetpipe_operator.settings import Settings

MOST_LOGS = 8
_UNREMARKABLE = ("Succeeded", "Stopped", "PeerLost")


def keep_logs(job: JobView, seen: Observation, world: World) -> Decision:
    """Copies the log of each leaver that failed. What the others printed is with the job's results."""
    decision, logs = NOTHING, job.roster.logs
    for leaver in job.roster.leaving:
        pod = seen.pods.get(leaver.process)
        if pod is None or pod.outcome is None or pod.outcome.reason in _UNREMARKABLE:
            continue
        if pod.name in logs or pod.deleting or world.cluster.is_lost(leaver.holding.node):
            continue
        if command := copy_log(job, pod, world.api):
            logs = [*logs, pod.name]
            decision += announce("LogKept", f"The log of {pod.process}: {command}")
    for name in logs[:-MOST_LOGS]:
        world.api.delete(job.at("configmaps", name))
    return decision + job.with_roster(logs=logs[-MOST_LOGS:])


def release(job: JobView, seen: Observation, world: World, notes: Notes) -> Decision:
    if not job.roster.leaving:
        return NOTHING
    left = []
    for leaver in job.roster.leaving:
        if _remove_pod(job, leaver, seen.pods.get(leaver.process), world) and _remove_claim(job, leaver, world):
            notes.forget_process(leaver.process)
        else:
            left.append(leaver)
    if left == job.roster.leaving:
        return again(world.settings.poll_seconds / 2)
    holdings = rosters.holdings(job, seen, seen.all_orders, left, world.api)
    return job.with_roster(leaving=left) + Decision(attempt={"holdings": holdings}) + again(0)


def remove_unused_orders(job: JobView, seen: Observation, world: World) -> Decision:
    if job.roster.joining:  # a StatefulSet may not have made its pod yet
        return NOTHING
    mounted, kept = {pod.orders_name for pod in seen.pods.values()}, []
    for revision in job.roster.stored:
        if (name := orders_name(job.owner, job.attempt.number, True, revision)) in mounted:
            kept.append(revision)
        else:
            world.api.delete(job.at("configmaps", name))
    return job.with_roster(stored=kept)


def is_overdue(job: JobView, leaver: Leaver, settings: Settings) -> bool:
    """Its node has had the time to remove the pod, and so may be dead though it still counts as ready."""
    return not job.seconds_left(leaver.since, _time_to_exit(settings) + 2 * SHORT_GRACE_SECONDS)


def _time_to_exit(settings: Settings) -> float:
    return settings.patience_seconds / 3


def _remove_pod(job: JobView, leaver: Leaver, pod: PodState | None, world: World) -> bool:
    """Whether it is gone. A member gets time to exit by itself, since its outcome may be the job's own fault."""
    api, is_server = world.api, leaver.process.startswith("server")
    had_set = is_server and remove_sets(job, [pod] if pod else [], api, only=leaver.process)
    if pod is None:
        return not had_set
    at = job.at("pods", pod.name)
    if pod.finished or world.cluster.is_lost(leaver.holding.node):
        api.delete(at, gracePeriodSeconds=0)
        return not had_set
    if pod.running and pod.role != "profile" and job.seconds_left(leaver.since, _time_to_exit(world.settings)):
        return False
    if not pod.deleting:
        ends_its_wave = leaver.retired and pod.running
        api.delete(at, gracePeriodSeconds=pod.grace_seconds if ends_its_wave else SHORT_GRACE_SECONDS)
    return False


def _remove_claim(job: JobView, leaver: Leaver, world: World) -> bool:
    """Whether it has none left that could hold a card."""
    name = job.owner.name_of(job.attempt.number, leaver.process)
    if name not in world.cluster.device_claims_of(job.owner.namespace, job.owner.uid):
        return True
    world.api.delete(job.at("resourceclaims", name))
    return world.cluster.is_lost(leaver.holding.node)
