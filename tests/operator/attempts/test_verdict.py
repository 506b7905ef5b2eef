import pytest

from hetpipe_core.formats.attempt import Outcome, Progress
from hetpipe_operator import labels
from hetpipe_operator.attempts.pod_state import PodState, seconds
from hetpipe_operator.attempts.verdict import judge
from hetpipe_operator.builders.pods import Process

NOON = "2030-01-01T12:00:00Z"
PROCESSES = [Process("stage-0-0", "stage", "a"), Process("stage-0-1", "stage", "b")]
EVICTED = {
    "phase": "Failed",
    "conditions": [{"type": "DisruptionTarget", "status": "True", "lastTransitionTime": NOON}],
}


def ended(reason=None, at=0, culprit=None, **terminated):
    if not terminated:
        terminated = {
            "message": Outcome(process="", reason=reason, time=seconds(NOON) + at, culprit=culprit).model_dump_json()
        }
    elif reason:
        terminated["reason"] = reason
    return {"containerStatuses": [{"name": "hetpipe", "state": {"terminated": terminated}}]}


RUNNING = {"containerStatuses": [{"name": "hetpipe", "state": {"running": {}}}]}
FAILED_SETUP = {
    "phase": "Failed",
    "initContainerStatuses": [{"name": "setup", "state": {"terminated": {"exitCode": 2}}}],
}
OVER_REQUEST = {
    "reason": "Evicted",
    "message": "The node was low on resource: memory. Threshold quantity: 100Mi, available: 9Mi. "
    "Container hetpipe was using 9000Ki, request is 1Mi, has larger consumption of memory. ",
}
CASES = {
    "evicted for its own use of RAM": (RUNNING, EVICTED | OVER_REQUEST | ended("Stopped"), "", ("OutOfMemory", "job")),
    "a stage that has stalled": (ended("Silent", culprit="stage-0-0"), ended("PeerLost", -1), "", ("Silent", "job")),
    "nothing has ended": (RUNNING, RUNNING, "", None),
    "a stage that is done may be lost": (RUNNING, ended("Succeeded"), "b", None),
    "the earlier of two failures": (ended("Storage", 2), ended("UserCode", 1), "", ("UserCode", "job")),
    "a lost peer is never the cause": (ended("PeerLost", -9), ended("UserCode"), "", ("UserCode", "job")),
    "a lost peer alone proves nothing": (ended("PeerLost", culprit="stage-0-1"), RUNNING, "", ("PeerLost", "unknown")),
    "a peer on a lost node": (ended("PeerLost"), RUNNING, "b", ("NodeLost", "cluster")),
    "a failure before an eviction": (ended("UserCode", -5), EVICTED, "", ("UserCode", "job")),
    "a failure after an eviction": (ended("Storage", 5), EVICTED, "", ("Evicted", "cluster")),
    "killed by its eviction": (RUNNING, EVICTED | ended(exitCode=137), "", ("Evicted", "cluster")),
    "evicted for its own limit": (RUNNING, {"phase": "Failed", "reason": "Evicted"}, "", ("Crashed", "job")),
    "killed for its RAM": (RUNNING, ended("OOMKilled", exitCode=137), "", ("OutOfMemory", "job")),
    "its node rebooted": (RUNNING, ended("Unknown", exitCode=255), "", ("NodeLost", "cluster")),
    "the kubelet had no GPU": (
        RUNNING,
        {"phase": "Failed", "reason": "UnexpectedAdmissionError"},
        "",
        ("Rejected", "setback"),
    ),
    "an init container failed": (RUNNING, FAILED_SETUP, "", ("Crashed", "job")),
    "the loss is not finite": (ended("NotFinite"), RUNNING, "", ("NotFinite", "fatal")),
    "told to stop": (ended("Stopped"), RUNNING, "", ("Stopped", "cluster")),
    "a message that is no outcome": (ended(exitCode=0, message='{"reason": 1}'), RUNNING, "", ("Crashed", "job")),
}


@pytest.mark.parametrize(("first", "second", "lost", "expected"), CASES.values(), ids=CASES)
def test_the_first_cause_decides(first, second, lost, expected):
    pods = {
        p.name: PodState(
            {"metadata": {"name": p.name, "labels": {labels.PROCESS: p.name}}, "spec": {}, "status": status}
        )
        for p, status in zip(PROCESSES, (first, second), strict=True)
    }
    cause = judge(PROCESSES, pods, lambda node: node == lost, None)
    assert (cause and (cause.reason, cause.blame)) == expected


def test_an_outcome_that_the_kubelet_cut_off_anywhere_keeps_its_cause_and_shows_no_wrong_figure():
    progress = Progress(training=True, samples=123456)
    whole = Outcome(process="p", reason="UserCode", message='a "bad" é', traceback="t" * 9, time=1e9, progress=progress)
    text = whole.model_dump_json()
    for length in range(text.index("UserCode") + len('UserCode"'), len(text)):
        status = ended(message=text[:length], finishedAt=NOON)
        found = PodState({"metadata": {"name": "p", "labels": {}}, "spec": {}, "status": status}).outcome
        assert (found.reason, whole.message.startswith(found.message)) == ("UserCode", True)
        assert found.time in (whole.time, seconds(NOON))
        assert found.progress is None
