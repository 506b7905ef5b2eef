"""What each way of ending an attempt counts as, and what the next plan does about it."""

import pytest

from hetpipe_operator import labels
from tests.apiserver import wait_for
from tests.operator.kubelet import label, now, planned_node
from tests.operator.site import holds


@pytest.fixture
def job(site):
    """Running on two nodes, with its volume on the first, and no failure to spare."""
    site.add_nodes("a", "b", gpus=1)
    site.add_claim(node="a")
    job = site.apply(output={"claimName": "results"}, backoffLimit=0)
    assert job.reaches("Running")["gpus"] == 2
    return job


def stage_on(job, short):
    return next(pod for pod in job.pods("stage") if planned_node(pod) == job.site.node(short))


def test_a_lost_node_restarts_the_job_on_what_is_left(site, job):
    site.kubelet.removes = lambda pod: pod["spec"].get("nodeName") != site.node("b")
    stuck = stage_on(job, "b")
    site.server.request("PATCH", site.kubelet.at(stuck), {"metadata": {"finalizers": ["example.com/stuck"]}})
    first = job.attempt
    site.set_ready(site.node("b"), False)

    status = job.restarts()
    assert (status["lastInterruption"]["reason"], status["failures"], job.nodes) == ("NodeLost", 0, ["a"])
    assert (job.attempt.owner, job.attempt.output_dir) == (first.owner, first.output_dir)
    assert job.attempt.number > first.number


def test_a_silent_peer_is_not_blamed_before_its_node_can_be_found_dead(site, job):
    site.kubelet.removes = lambda pod: pod["spec"].get("nodeName") != site.node("b")
    job.end("server-0", "Silent", culprit=label(stage_on(job, "b"), labels.PROCESS))
    assert "counted" not in job.reaches("Restarting")["lastInterruption"]

    site.set_ready(site.node("b"), False)
    status = job.restarts()
    assert (status["lastInterruption"]["reason"], status["failures"]) == ("NodeLost", 0)


def test_a_process_that_hangs_on_a_live_node_counts(job):
    job.end("server-0", "Silent", culprit="stage-0-0")
    status = job.reaches("Failed")
    assert holds(status, "Failed") == "BackoffLimitExceeded"
    assert "stage-0-0" in status["message"]


def test_evictions_preemptions_and_deleted_servers_do_not_count(site, job):
    pod = stage_on(job, "b")
    site.kubelet.removes = lambda pod: False
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod["metadata"]["name"]}}
    site.server.request("POST", f"{site.kubelet.at(pod)}/eviction", eviction)
    site.kubelet.end(pod, terminated={"exitCode": 137})
    assert job.reaches("Restarting")["lastInterruption"]["reason"] == "Evicted"
    wait_for(lambda: all("deletionTimestamp" in pod["metadata"] for pod in job.pods()), "the pods to be told")
    assert all(pod["metadata"]["deletionGracePeriodSeconds"] > 60 for pod in job.pods("server"))
    site.kubelet.removes = lambda pod: True
    job.restarts(1)

    target = {
        "type": "DisruptionTarget",
        "status": "True",
        "reason": "PreemptionByScheduler",
        "lastTransitionTime": now(),
    }
    site.kubelet.set_status(stage_on(job, "a"), phase="Failed", conditions=[target])
    assert job.restarts(2)["lastInterruption"]["reason"] == "Preempted"

    site.kubelet.remove(job.pod("server-0"))
    assert job.restarts(3)["failures"] == 0


def test_the_job_waits_for_the_node_of_its_volume(site, job):
    site.set_ready(site.node("a"), False)
    assert site.node("a") in job.waits("VolumeNodeLost")["message"]
    assert job.pods() == []
    site.set_ready(site.node("a"), True)
    assert job.restarts()["gpus"] == 2


def test_a_restart_needs_the_minimum_and_keeps_the_job_ahead_of_younger_ones(site):
    site.add_nodes("a", "b", gpus=1)
    job = site.apply("a-first", devices={"min": 2})
    job.reaches("Running")
    younger = site.apply("b-second", devices={"max": 1})
    younger.waits("Queued")
    site.kubelet.remove(job.pod("stage-0-0"))
    job.restarts()
    assert younger.pods_ever("stage") == []

    site.server.request("DELETE", f"/api/v1/nodes/{site.node('b')}")
    job.waits("CannotFit")
    younger.reaches("Running")


def test_a_failure_in_the_users_code_counts_and_its_log_is_kept(site):
    site.add_nodes("a")
    job = site.apply(backoffLimit=1)
    job.reaches("Running")
    first = job.pod("stage-0-0")["metadata"]["name"]
    job.end("server-0", "PeerLost", culprit="stage-0-0", time=1.0)
    job.end("stage-0-0", "UserCode", message="ValueError: bad label", traceback="File task.py, line 3")

    status = job.restarts()
    last = status["lastInterruption"]
    assert (last["reason"], last["pod"], last["traceback"], status["failures"]) == (
        "UserCode",
        first,
        "File task.py, line 3",
        1,
    )
    assert last["log"] == f"kubectl -n {site.name} logs {first} -c hetpipe"

    second = job.pod("stage-0-0")["metadata"]["name"]
    job.end("stage-0-0", terminated={"exitCode": 139, "message": "loading\nSegmentation fault\n"})
    status = job.reaches("Failed")
    assert (holds(status, "Failed"), status["failures"], status["restarts"]) == ("BackoffLimitExceeded", 2, 1)
    assert "exited with code 139: Segmentation fault" in status["message"]
    job.lets_go()
    assert [pod["metadata"]["name"] for pod in job.pods()] == [first, second]


def test_a_refusal_fails_the_job_at_once_and_the_servers_log_is_copied(site, streams):
    site.add_nodes("a", gpus=1)
    streams.serve(site, "a")
    streams.log = "the folder was written by another job\n"
    job = site.apply()
    job.reaches("Running")
    name = job.pod("server-0")["metadata"]["name"]
    job.end("server-0", "Refused", message="the folder was written by another job")

    status = job.lets_go()
    assert (status["phase"], holds(status, "Failed"), status["restarts"]) == ("Failed", "Refused", 0)
    assert "another job" in status["message"]
    assert name in status["lastInterruption"]["log"]
    assert site.server.request("GET", site.at("configmaps", name))["data"]["log"] == streams.log


def test_running_out_of_memory_plans_again_with_more_headroom(site):
    site.add_nodes("small", gpus=1, product="NVIDIA-A10", memory=24_000)
    job = site.apply(args={"layer_mib": 640})
    job.reaches("Running")
    assert job.attempt.plan.stages[0].memory_mib > 0.75 * 24_000
    job.end("stage-0-0", "OutOfMemory", message="CUDA out of memory")

    status = job.waits("CannotFit")
    assert (status["outOfMemory"], status["outOfRam"], status["failures"]) == (1, 0, 1)
    site.add_nodes("large", gpus=1, product="NVIDIA-A100", memory=81_920)
    job.restarts()
    assert "large" in job.nodes


def test_a_card_that_a_stage_cannot_use_is_left_out(site, job):
    site.kubelet.end(stage_on(job, "b"), "UnusableDevice", message="the driver is too old")
    status = job.restarts()
    assert (status["failures"], job.nodes, status["leftOut"][0]["node"]) == (0, ["a"], site.node("b"))
    assert "the driver is too old" in status["leftOut"][0]["message"]


def test_running_out_of_ram_brings_more_ram_and_leaves_the_cards_budget_alone(site):
    site.add_nodes("a", gpus=1)
    job = site.apply()
    job.reaches("Running")
    first = job.attempt.plan.stages[0].ram_mib
    job.end("stage-0-0", terminated={"exitCode": 137, "reason": "OOMKilled"})
    job.restarts(1)

    message = "Container hetpipe was using 9000000Ki, request is 900Mi, has larger consumption of memory. "
    target = {"type": "DisruptionTarget", "status": "True", "reason": "TerminationByKubelet", "message": message}
    site.kubelet.set_status(job.pod("stage-0-0"), phase="Failed", reason="Evicted", conditions=[target])
    status = job.restarts(2)
    assert (status["outOfRam"], status["outOfMemory"], status["failures"]) == (2, 0, 2)
    assert job.pod("stage-0-0")["spec"]["containers"][0]["resources"]["requests"]["memory"] == f"{int(first * 2.25)}Mi"


def test_a_stalled_stage_is_named_with_its_stack(site, job):
    job.end("stage-0-0", "Silent", culprit="stage-0-0", message="600 s in a pass", traceback="File task.py, line 9")
    last = job.reaches("Failed")["lastInterruption"]
    assert (last["reason"], last["traceback"], last["counted"]) == ("Silent", "File task.py, line 9", True)
    assert "stage-0-0" in last["message"]
