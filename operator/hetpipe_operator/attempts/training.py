"""Watches an attempt that trains."""

from collections.abc import Mapping
from datetime import datetime

from hetpipe_core.api.status import CachedProfile
from hetpipe_core.formats.attempt import COORDINATOR, Attempt, Outcome
from hetpipe_operator.attempts import lessons, obstacles, progress
from hetpipe_operator.attempts.pod_state import PodState, list_pods
from hetpipe_operator.attempts.verdict import judge
from hetpipe_operator.builders.orders import processes
from hetpipe_operator.builders.pods import Process
from hetpipe_operator.job import endings
from hetpipe_operator.job.decision import NOTHING, Cause, Decision, again, enter, update
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import commitment
from hetpipe_operator.scheduling.world import World
from hetpipe_operator.settings import Settings

Pods = Mapping[str, PodState]


def watch(
    job: JobView, orders: Attempt | None, world: World, notes: Notes, judged: list[Process] | None = None
) -> Decision:
    """Without its `orders`, only the attempt's success is seen. The cause of an end is sought among the `judged`
    processes, which are all unless it is given."""
    settings, api, cluster, _, cache, _ = world
    pods = {pod.process: pod for pod in list_pods(job, api)}
    coordinator = pods.get(COORDINATOR)
    if coordinator and coordinator.outcome and coordinator.outcome.reason == "Succeeded":
        return _succeed(job, coordinator.outcome)
    if orders is None:
        return NOTHING
    since = running_since(job)
    cause = judge(judged or processes(orders), pods, cluster.is_lost, since.timestamp() if since else None)

    if since is None and (stale := _stale_profiles(job, orders, pods, cause)):
        for cached in stale:
            cache.drop(cached.name)
        return Decision(cause=_outdated(cause))
    if cause is not None:
        # The true cause is usually a status update behind its consequences.
        if cause.reason == "PeerLost" and (left := notes.seconds_left("peer lost", settings.patience_seconds / 5)):
            return update(message=cause.message[:1500]) + again(left)
        return lessons.learn(job, cause, pods, notes)
    if since is None:
        started = _start_running(job, orders, pods, settings, notes)
        return started or obstacles.await_start(job, orders, pods, api, cluster, settings, notes)
    if left := job.seconds_left(job.status.progress_time or since, settings.progress_seconds):
        return again(left)
    return progress.record(job, progress.read(coordinator)) + again(settings.progress_seconds)


def running_since(job: JobView) -> datetime | None:
    running = (c for c in job.status.conditions if (c.type, c.status) == ("Running", "True"))
    return next((condition.last_transition_time for condition in running), None)


def _succeed(job: JobView, outcome: Outcome) -> Decision:
    message = f"Copy the model with `hetpipe fetch -n {job.owner.namespace} {job.owner.name} DIR`"
    if job.spec.output is None:
        message = "The model was trained and is lost, since the job has no spec.output"
    return progress.record(job, outcome.progress) + endings.succeed(job, message)


def _start_running(job: JobView, orders: Attempt, pods: Pods, settings: Settings, notes: Notes) -> Decision | None:
    report = progress.read(pods.get(COORDINATOR))
    expected = [pods.get(process.name) for process in processes(orders)]
    if not (report and report.training and all(pod and pod.started for pod in expected)):
        return None
    notes.avoided.clear()
    running = enter("Running", f"Training with {commitment.size(orders.plan)}") + update(setbacks=0)
    return running + progress.record(job.after(running), report) + again(settings.progress_seconds)


def _stale_profiles(job: JobView, orders: Attempt, pods: Pods, cause: Cause | None) -> list[CachedProfile]:
    """The profiles behind the plan that may be of other code.

    What a tag stands for is known only once a pod runs it, and code on a volume cannot be fingerprinted at all. So a
    profile that is older than the job is dropped when the digest differs or the processes refuse the plan. Its
    successor is younger than the job, so this happens once.
    """
    if cause is not None and cause.reason == "Refused":
        return [] if lessons.concerns_output(cause) else job.attempt.cached_profiles
    present = [process for process in processes(orders) if process.name in pods]
    running = {(process.image or orders.spec.image, image_digest(pods[process.name].image_id)) for process in present}
    return [
        cached
        for cached in job.attempt.cached_profiles
        if any(image == cached.image and found not in ("", image_digest(cached.image_id)) for image, found in running)
    ]


def _outdated(cause: Cause | None) -> Cause:
    message = "The cached profile is of another image, so the model is measured again"
    if cause is not None and cause.reason == "Refused":
        message = f"{cause.message}. The model is measured again, in case its cached profile was of other code"
    return Cause("ProfileOutdated", message, "cluster")


def image_digest(image_id: str) -> str:
    return image_id.rpartition(":")[2]
