"""Creates the pods that a running attempt gains, and finds those that will not start."""

from collections.abc import Iterable
from dataclasses import replace

from hetpipe_core.kube_api import ApiError
from hetpipe_operator.attempts import launch as launching
from hetpipe_operator.attempts.pod_state import PodState
from hetpipe_operator.attempts.training import image_digest
from hetpipe_operator.builders.orders import processes, template
from hetpipe_operator.builders.pods import Process
from hetpipe_operator.elastic.observation import Observation
from hetpipe_operator.job.decision import NOTHING, Decision, again, announce
from hetpipe_operator.job.notes import Notes
from hetpipe_operator.job.view import JobView
from hetpipe_operator.scheduling import preflight
from hetpipe_operator.scheduling.usage import devices_in
from hetpipe_operator.scheduling.world import World
from hetpipe_operator.settings import Settings

AVOIDED_SINCE = "avoided"
"""In `Notes.first_seen`: when a node was last added to `Notes.avoided`."""


def launch(job: JobView, seen: Observation, world: World, notes: Notes) -> Decision:
    """A joiner that was planned onto a leaver's card waits until that is free."""
    if not job.roster.unlaunched:
        return NOTHING
    limits, free = preflight.read_limits(job, world.api), world.cluster.free_devices()
    not_yet_free = {pool for pool in devices_in(leaver.holding for leaver in job.roster.leaving) if free[pool] < 0}
    left = []
    for orders in seen.all_orders:
        for process in processes(orders):
            if process.name not in job.roster.unlaunched or process.name in seen.pods:
                continue
            if any((process.node, resource) in not_yet_free for resource in process.devices):
                left.append(process.name)
                continue
            process = replace(process, revision=job.roster.revision)
            try:
                pod = template(job.owner, job.attempt.number, orders, process, limits)
                launching.create(job, process, pod, world.api)
                notes.refusals.pop(process.name, None)
            except ApiError as error:
                if not error.refusal:
                    raise
                notes.refusals[process.name] = preflight.explain(error)[1]
                left.append(process.name)
    return job.with_roster(unlaunched=left) + again(world.settings.poll_seconds)


def stuck(some: Iterable[Process], seen: Observation, settings: Settings, notes: Notes) -> dict[str, str]:
    """By process, why it is given up: it has been kept from starting for long, or runs another image."""
    found = {}
    for process in some:
        pod, timer = seen.pods.get(process.name), f"obstacle {process.name}"
        obstacle = pod.obstacle.message if pod and pod.obstacle else notes.refusals.get(process.name)
        if pod and _has_another_image(pod, seen):
            found[process.name] = "the image's tag has moved since the job's other pods started"
        elif obstacle is None:
            notes.first_seen.pop(timer, None)
        elif not notes.seconds_left(timer, settings.patience_seconds):
            found[process.name] = obstacle
    return found


def avoid(process: Process, why: str, notes: Notes) -> Decision:
    """Keeps the job from growing onto the process's node for a while."""
    notes.avoided.add(process.node or "")
    notes.first_seen.pop(AVOIDED_SINCE, None)
    return announce("CannotGrow", f"Giving up {process.name} on {process.node}: {why}", warning=True)


def _has_another_image(pod: PodState, seen: Observation) -> bool:
    """Than the oldest pod of the same image name, whose code the job trains with."""
    alike = [other for other in seen.pods.values() if other.image == pod.image and other.image_id]
    oldest = min(alike, key=lambda other: (other.raw["metadata"]["creationTimestamp"], other is pod), default=pod)
    return bool(pod.image_id) and image_digest(pod.image_id) != image_digest(oldest.image_id)
