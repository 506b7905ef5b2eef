"""A job with a queue's label, against the real API server and a stand-in for Kueue's decisions."""

import pytest

from hetpipe_core.gpus.objects import effective_requests
from hetpipe_operator import labels
from tests.apiserver import wait_for
from tests.operator.kueue import Kueue
from tests.operator.models import GPU
from tests.operator.site import condition, holds

QUEUED = {labels.KUEUE_QUEUE: "team"}
PRODUCT = f"{GPU}.product"


@pytest.fixture
def kueue(site):
    return Kueue(site)


def cards(workload):
    """How many of each product it asks for."""
    sets = [one for one in workload["spec"]["podSets"] if one["name"] != "servers"]
    return {one["template"]["spec"]["nodeSelector"].get(PRODUCT): one["count"] for one in sets}


def has(kind):
    return lambda workload: holds(workload.get("status", {}), kind)


def test_a_job_is_admitted_preempted_and_finished_through_its_workload(site, kueue):
    site.add_nodes("a", gpus=2)
    site.add_nodes("b", gpus=2, product="Quadro-P4000", memory=8192)
    urgency = kueue.add("workloadpriorityclasses", "urgent", value=77)
    job = site.apply(labels=QUEUED | {labels.KUEUE_PRIORITY: urgency}, devices={"min": 2, "max": 3})

    workload = kueue.workload(job)
    assert cards(workload) == {"NVIDIA-TITAN-V": 2, "Quadro-P4000": 1}
    assert (workload["spec"]["queueName"], workload["spec"]["priority"]) == ("team", 77)
    assert workload["metadata"]["ownerReferences"][0]["uid"] == job.uid
    kueue.keep_pending(job, "insufficient unused quota")
    job.until(lambda status: "insufficient unused quota" in status["message"])
    assert (site.kubelet.seen, job.status["waiting"]) == ({}, "Queued")

    kueue.admit(job)
    assert job.reaches("Running")["gpus"] == 3
    kueue.workload(job, has("PodsReady"))

    site.kubelet.removes = lambda pod: False
    kueue.evict(job, "Preempted", "a larger job came")
    last = job.reaches("Restarting")["lastInterruption"]
    assert (last["reason"], last["counted"]) == ("Preempted", False)
    wait_for(lambda: all("deletionTimestamp" in pod["metadata"] for pod in job.pods()), "the pods to be told")
    assert all(pod["metadata"]["deletionGracePeriodSeconds"] > 60 for pod in job.pods())
    assert "admission" in kueue.workload(job)["status"]  # the quota is in use until the pods are gone
    site.kubelet.removes = lambda pod: True
    status = kueue.workload(job, has("Requeued"))["status"]
    assert ("admission" in status, holds(status, "Admitted"), holds(status, "QuotaReserved")) == (False, None, None)
    job.waits("Queued")
    assert job.pods() == []

    kueue.admit(job, count=lambda pod_set: pod_set.get("minCount", pod_set["count"]))
    assert job.restarts()["gpus"] == 2
    job.finish()
    finished = kueue.workload(job, has("Finished"))
    assert (condition(finished["status"], "Finished")["reason"], job.pods()) == ("Succeeded", [])
    assert finished["metadata"]["uid"] == workload["metadata"]["uid"]


def test_a_job_asks_for_busy_cards_rather_than_for_more_than_its_queue_can_ever_give(site, kueue):
    quotas = {"NVIDIA-TITAN-V": 2, "Quadro-P4000": 1, "Tesla-T4": 0}
    flavors = []
    for index, (product, count) in enumerate(quotas.items()):
        site.add_nodes(str(index), gpus=4, product=product)
        name = kueue.add("resourceflavors", str(index), spec={"nodeLabels": {PRODUCT: product}})
        flavors.append({"name": name, "resources": [{"name": GPU, "nominalQuota": count}]})
    site.occupy("0", 4)
    queue = kueue.add("clusterqueues", "queue", spec={"resourceGroups": [{"flavors": flavors}]})
    local = {"apiVersion": "kueue.x-k8s.io/v1beta2", "kind": "LocalQueue", "metadata": {"name": "team"}}
    site.create("localqueues", local | {"spec": {"clusterQueue": queue}})
    job = site.apply(labels=QUEUED, devices={"min": 3, "max": 8})
    assert cards(kueue.workload(job)) == {"NVIDIA-TITAN-V": 2, "Quadro-P4000": 1}


def test_a_job_keeps_to_its_flavors_nodes_and_gets_their_tolerations(site, kueue):
    site.add_nodes("dear", gpus=4)
    site.add_nodes("spot", gpus=4, labels={"price": "spot"})
    taint = {"key": "spot", "value": "yes", "effect": "NoSchedule"}
    site.server.request("PATCH", f"/api/v1/nodes/{site.node('spot')}", {"spec": {"taints": [taint]}})
    kueue.add("resourceflavors", "spot", spec={"nodeLabels": {"price": "spot"}, "tolerations": [taint]})
    job = site.apply(labels=QUEUED, devices={"max": 2})
    kueue.admit(job, flavor=lambda pod_set: "spot")

    job.reaches("Running")
    assert (job.nodes, {server.node for server in job.attempt.plan.servers}) == (["spot"] * 2, {site.node("spot")})
    assert all(taint in pod["spec"]["tolerations"] for pod in job.pods())

    job.edit(suspend=True)
    job.until(lambda status: holds(status, "Suspended") and "workload" not in status)
    assert job.own("workloads") == []


def test_a_job_that_outgrows_its_admission_asks_again_and_takes_no_more_than_it_is_given(site, kueue):
    site.add_nodes("a", gpus=8, ram="512Gi")
    job = site.apply(labels=QUEUED, args={"layer_mib": 1000})
    first = kueue.workload(job)
    assert cards(first) == {"NVIDIA-TITAN-V": 1}
    kueue.admit(job)

    second = kueue.workload(job, lambda workload: workload["metadata"]["uid"] != first["metadata"]["uid"])
    assert 1 < cards(second)["NVIDIA-TITAN-V"] < 8
    assert job.pods_ever("stage") == []
    kueue.admit(job)
    assert job.reaches("Running")["gpus"] == cards(second)["NVIDIA-TITAN-V"]
    for resource in ("cpu", "memory"):
        sets = second["spec"]["podSets"]
        admitted = sum(one["count"] * effective_requests(one["template"]["spec"])[resource] for one in sets)
        assert sum(effective_requests(pod["spec"])[resource] for pod in job.pods()) <= admitted


def test_a_job_that_can_never_fit_gives_its_quota_back(site, kueue):
    site.add_nodes("a", gpus=1)
    job = site.apply(labels=QUEUED, args={"layer_mib": 4000})
    kueue.admit(job)
    job.until(lambda status: holds(status, "Waiting") == "CannotFit" and "workload" not in status)
    job.edit(backoffLimit=3, ttlSecondsAfterFinished=None)
    site.server.request("PATCH", site.at("hetpipejobs", job.name), {"metadata": {"labels": {"look": "again"}}})
    job.stays()
    assert job.own("workloads") == []


def test_other_evictions_wait_for_kueue_to_requeue_and_a_deleted_workload_stops_the_job(site, kueue):
    site.add_nodes("a", gpus=0)
    job = site.apply(labels=QUEUED, devices={"kind": "cpu", "max": 2})
    kueue.admit(job)
    job.reaches("Running")
    kueue.evict(job, "ClusterQueueStopped", "maintenance")
    status = kueue.workload(job, lambda workload: "admission" not in workload["status"])["status"]
    assert condition(status, "Requeued")["status"] == "False"

    kueue.admit(job)
    job.restarts(1)
    site.server.request("DELETE", site.at("workloads", job.status["workload"]))
    assert job.until(lambda status: status["restarts"] == 2 and holds(status, "Waiting"))["failures"] == 0
    assert job.pods() == []


def test_a_job_whose_pods_kueue_would_gate_joins_their_queue_and_holds_nothing(site):
    site.add_nodes("a")
    gated = {"metadata": {"labels": {labels.KUEUE_QUEUE: "default"}}}
    job = site.apply(podTemplate=gated | {"spec": {"schedulingGates": [{"name": labels.KUEUE_GATE}]}})
    assert "externalFrameworks" in job.waits("Gated")["message"]
    assert (job.read()["metadata"]["labels"], site.kubelet.seen) == (gated["metadata"]["labels"], {})
