"""Why an attempt ended early, judged from its pods. The first cause decides, and losing a peer is never one."""

from collections.abc import Callable, Iterator, Mapping

from hetpipe_core.formats.attempt import Outcome, first_cause
from hetpipe_operator.attempts.pod_state import PodState, seconds
from hetpipe_operator.builders.pods import Process
from hetpipe_operator.job.decision import Blame, Cause

_BLAME: dict[str, Blame] = {
    "Refused": "fatal",
    "NotFinite": "fatal",
    "Stopped": "cluster",
    "Silent": "unknown",
    "PeerLost": "unknown",
}
_DISRUPTION_BLAME: dict[str, Blame] = {"Rejected": "setback", "OutOfMemory": "job"}


def judge(
    processes: list[Process], pods: Mapping[str, PodState], is_lost: Callable[[str], bool], training_since: float | None
) -> Cause | None:
    """None while all is well. `training_since` is in seconds since 1970, and None before training has begun."""
    disruptions = {name: (time, cause) for name, time, cause in _disruptions(processes, pods, is_lost, training_since)}
    outcomes = [
        pod.outcome
        for process in processes
        if (pod := pods.get(process.name))
        and pod.outcome
        and not (process.name in disruptions and pod.outcome.reason == "Crashed")  # the disruption killed it
    ]
    first = first_cause(outcomes)
    if disruptions:
        times = [time for time, _ in disruptions.values() if time is not None]
        own = first and _BLAME.get(first.reason, "job") in ("job", "fatal") and all(first.time < time for time in times)
        if not own:  # a lost node rules out a checkpoint, so it comes first
            return min((cause for _, cause in disruptions.values()), key=lambda cause: cause.graceful)
    return _from_outcome(first, pods, outcomes) if first else None


def _disruptions(
    processes: list[Process], pods: Mapping[str, PodState], is_lost: Callable[[str], bool], training_since: float | None
) -> Iterator[tuple[str, float | None, Cause]]:
    for process in processes:
        pod, name, node = pods.get(process.name), process.name, process.node
        if pod and pod.outcome and pod.outcome.reason == "Succeeded":
            continue
        if node and is_lost(node):
            yield name, None, Cause("NodeLost", f"The node {node} is lost", "cluster", pod.name if pod else None, node)
        elif pod and (trouble := pod.disruption):
            blame = _DISRUPTION_BLAME.get(trouble.reason, "cluster")
            message = f"{name} on {node} was stopped by the cluster: {trouble.message}"
            graceful = trouble.reason not in ("NodeLost", "Rejected")
            yield name, trouble.time, Cause(trouble.reason, message, blame, pod.name, node, graceful=graceful)
        elif _gone(process, pod, training_since):
            yield (
                name,
                None,
                Cause("PodDeleted", f"The pod of {name} on {node} is gone", "cluster", None, node, graceful=True),
            )


def _gone(process: Process, pod: PodState | None, training_since: float | None) -> bool:
    """A StatefulSet takes a moment to make its pod, and replaces it by one that knows nothing of the attempt."""
    if process.role != "server":
        return pod is None
    if training_since is None:
        return False
    return pod is None or not pod.started or (seconds(pod.raw["metadata"]["creationTimestamp"]) or 0) > training_since


def _from_outcome(outcome: Outcome, pods: Mapping[str, PodState], outcomes: list[Outcome]) -> Cause:
    pod, blame = pods[outcome.process], _BLAME.get(outcome.reason, "job")
    stalled = [other for other in outcomes if other.reason == "Silent" and other.culprit == other.process]
    if blame == "unknown" and stalled:  # it could still say so, so its node is alive
        pod = pods[stalled[0].process]
        message = f"{pod.process} on {pod.node} stalled: {stalled[0].message}"
        return Cause("Silent", message, "job", pod.name, pod.node, stalled[0].traceback or None)
    if blame == "unknown":
        ended = {other.process for other in outcomes}
        named = [other.culprit for other in outcomes if other.culprit in pods and other.culprit not in ended]
        pod = pods[named[0]] if named and named[0] else pod
        message = f"{pod.process} on {pod.node} stopped answering" if named else f"{pod.process}: {outcome.message}"
        return Cause(outcome.reason, message, blame, pod.name, pod.node)
    if outcome.reason == "Stopped":
        return Cause("Stopped", "A process was told to stop", blame, pod.name, pod.node, graceful=True)
    message = f"{pod.process} on {pod.node} failed: {outcome.message}"
    return Cause(outcome.reason, message, blame, pod.name, pod.node, outcome.traceback or None)
