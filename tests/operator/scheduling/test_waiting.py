"""Which job gets which GPUs, and what the others say meanwhile."""

from collections import Counter

import pytest

from tests.apiserver import wait_for
from tests.operator.kubelet import planned_node
from tests.operator.models import GPU
from tests.operator.site import holds

PRIORITIES = "/apis/scheduling.k8s.io/v1/priorityclasses"
CLASSES = "/apis/storage.k8s.io/v1/storageclasses"


def test_a_job_waits_for_its_minimum_and_takes_up_to_its_maximum(site):
    site.add_nodes("a", "b")
    free_a, free_b = site.occupy("a", 2), site.occupy("b", 1)
    job = site.apply(devices={"min": 2, "max": 3})
    job.until(lambda status: "needs 2 of the 4 GPUs that it can use, and has 1 free" in status["message"])
    assert job.pods("stage") == []

    job.edit(suspend=True)
    job.reaches("Suspended")
    free_a()
    free_b()
    job.edit(suspend=False)
    assert job.reaches("Running")["gpus"] == 3


def test_jobs_applied_together_never_share_a_gpu(site):
    site.add_nodes("a", "b", gpus=3)
    jobs = [site.apply(f"job-{index}", devices={"min": 2, "max": 2}) for index in range(5)]

    def running():
        return [job for job in jobs if job.status.get("phase") == "Running"]

    wait_for(lambda: len(running()) == 3, "as many jobs as fit")
    assert list(Counter(planned_node(pod) for job in jobs for pod in job.pods("stage")).values()) == [3, 3]
    for job in running():
        job.finish()
    wait_for(lambda: len(running()) == 2, "the other jobs")
    assert [job.status["restarts"] for job in jobs] == [0] * 5


def test_jobs_start_by_priority_then_age_and_small_ones_do_not_starve_a_large_one(site, operator):
    site.create_in_cluster(PRIORITIES, {"metadata": {"name": site.name}, "value": 1000})
    site.add_nodes("a")
    free_one, free_other = site.occupy("a", 1), site.occupy("a", 1)
    large = site.apply("a-large", devices={"min": 2})
    small = site.apply("b-small", devices={"max": 1})
    urgent = site.apply("c-urgent", devices={"max": 1}, podTemplate={"spec": {"priorityClassName": site.name}})
    for job in (large, small, urgent):
        job.waits("Queued")

    operator.stop()  # the order must come from the jobs, not from the operator's memory
    free_one()
    operator.start()
    urgent.finish()
    large.until(lambda status: "1 free" in status["message"])
    small.until(lambda status: status["waiting"] == "Queued: place 2, held by others (1)")
    small.stays()
    assert small.pods_ever("stage") == large.pods_ever("stage") == []

    free_other()
    large.finish()
    small.reaches("Running")


def test_a_job_that_can_never_fit_blocks_nobody(site):
    site.add_nodes("a")
    many = site.apply("a-many", devices={"min": 3})
    huge = site.apply("b-huge", args={"layer_mib": 4000})
    plain = site.apply("c-plain", devices={"min": 2})

    plain.reaches("Running")
    assert "devices.min is 3, and the cluster has 2 GPUs" in many.waits("CannotFit")["message"]
    assert "What would help" in huge.waits("CannotFit")["message"]
    many.delete()
    site.add_nodes("b", product="NVIDIA-H200", memory=140_000, ram="1Ti")
    huge.reaches("Running")
    assert set(huge.nodes) == {"b"}


def test_a_job_waits_for_cards_that_fit_its_model(site):
    site.add_nodes("small", gpus=1, product="Quadro-P4000", memory=2048)
    site.add_nodes("large", gpus=1, product="NVIDIA-A100", memory=81920)
    free = site.occupy("large", 1)
    job = site.apply(args={"layer_mib": 1000})
    job.until(lambda status: "more or larger devices" in status["message"])
    free()
    job.reaches("Running")
    assert "large" in job.nodes


def test_a_foreign_pod_on_a_planned_gpu_makes_the_job_let_go_and_plan_again(site):
    site.add_nodes("a", "b", gpus=1)
    site.kubelet.starts = lambda pod: "stage" not in pod["metadata"]["name"] or planned_node(pod) != site.node("b")
    job = site.apply()
    assert job.reaches("Starting")["gpus"] == 2
    site.occupy("b", 1)

    status = job.restarts()
    assert (status["lastInterruption"]["reason"], status["failures"], job.nodes) == ("GpuTaken", 0, ["a"])


def test_an_unschedulable_pod_is_shown_and_its_node_avoided(site):
    site.add_nodes("a", "b", gpus=1)
    refused = {"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": "no free ports"}

    def starts(pod):
        if "stage" in pod["metadata"]["name"] and planned_node(pod) == site.node("b"):
            site.kubelet.set_status(pod, conditions=[refused])
            return False
        return True

    site.kubelet.starts = starts
    job = site.apply()
    assert "no free ports" in job.waits("Unschedulable")["message"]
    assert (job.restarts()["failures"], job.nodes) == (0, ["a"])


def test_an_image_that_cannot_be_pulled_is_shown_and_gives_way(site):
    site.add_nodes("a", gpus=1)

    def starts(pod):
        if pod["spec"]["containers"][0]["image"] == "registry.example/typo":
            site.kubelet.hold_up(pod, "ImagePullBackOff", "not found")
            return False
        return True

    site.kubelet.starts = starts
    broken = site.apply("a-broken", image="registry.example/typo")
    assert "cannot pull registry.example/typo (not found)" in broken.waits("ImagePullFailed")["message"]
    site.apply("b-sound").reaches("Running")
    assert (broken.status["phase"], broken.status["failures"], broken.pods()) == ("Pending", 0, [])


def test_a_volume_that_does_not_mount_is_shown(site):
    site.add_nodes("a", gpus=1)
    site.kubelet.starts = lambda pod: False
    job = site.apply()
    about = {"kind": "Pod", "namespace": site.name, "uid": job.pod("profile-0")["metadata"]["uid"]}
    warning = {"type": "Warning", "reason": "FailedMount", "message": 'secret "keys" not found'}
    site.create("events", {"metadata": {"name": "mount"}, "involvedObject": about, **warning})
    assert 'secret "keys" not found' in job.waits("SlowStart")["message"]


def test_a_gpu_quota_limits_the_plan(site):
    site.add_nodes("a", gpus=4)
    site.add_quota(**{f"requests.{GPU}": "2"})
    job = site.apply()
    assert job.reaches("Running")["gpus"] == 2
    second = site.apply("second")
    assert "quota leaves 0 GPUs" in second.waits("QuotaExceeded")["message"]
    job.finish()
    assert second.reaches("Running")["gpus"] == 2


@pytest.mark.parametrize("pods", ["0", "2"], ids=["before any pod", "part of the way"])
def test_a_quota_refusal_is_shown_and_holds_no_gpu(site, pods):
    site.add_nodes("a")
    site.add_quota(pods=pods)
    job = site.apply(devices={"min": 2})
    status = job.until(lambda s: (s["phase"], holds(s, "Waiting")) == ("Pending", "QuotaExceeded"))
    assert "exceeded quota: limits" in status["message"]
    wait_for(lambda: not job.pods(), "the pods to go")

    site.server.request("DELETE", site.at("resourcequotas", "limits"))
    assert job.reaches("Running")["failures"] == 0


def test_bad_templates_are_refused_before_any_pod_exists(site):
    restricted = {"metadata": {"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}}
    site.server.request("PATCH", f"/api/v1/namespaces/{site.name}", restricted)
    site.add_nodes("a")
    cases = [
        ({"hostNetwork": True}, "AdmissionRefused", "violates PodSecurity"),
        ({"priorityClassName": "none"}, "AdmissionRefused", "no PriorityClass"),
        ({"tolerration": []}, "InvalidTemplate", 'unknown field "spec.tolerration"'),
        ({"containers": [{"name": "main"}]}, "InvalidTemplate", "image: Required value"),
        ({"containers": {"name": "hetpipe"}}, "InvalidTemplate", "spec.podTemplate is not valid"),
        ({"volumes": ["data"]}, "InvalidTemplate", "spec.podTemplate is not valid"),
        ({"nodeName": "a"}, "InvalidTemplate", "use nodeSelector"),
        ({"containers": [{"name": "hetpipe", "image": "x"}]}, "InvalidTemplate", "set spec.image"),
        ({"containers": [{"name": "hetpipe", "resources": {"limits": {GPU: 1}}}]}, "InvalidTemplate", "spec.devices"),
        ({"volumes": [{"name": "code", "configMap": {"name": "code"}}]}, "ConfigMapMissing", "ConfigMap code"),
        ({"volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]}, "ClaimMissing", "claim data"),
    ]
    jobs = [site.apply(f"job-{index}", podTemplate={"spec": case[0]}) for index, case in enumerate(cases)]
    for job, (_, reason, words) in zip(jobs, cases, strict=True):
        assert words in job.waits(reason)["message"]
    assert site.kubelet.seen == {}
    site.apply("sound").reaches("Running")


def test_a_missing_claim_is_waited_for_and_a_first_consumer_claim_is_used_where_it_can_be(site):
    site.add_nodes("a", gpus=1)
    site.add_nodes("b", gpus=0, labels={"zone": "east"})
    job = site.apply(output={"claimName": "results"})
    assert "spec.output.claimName names the claim results" in job.waits("ClaimMissing")["message"]

    topology = [{"matchLabelExpressions": [{"key": "zone", "values": ["east"]}]}]
    late = {"provisioner": "disks.example", "volumeBindingMode": "WaitForFirstConsumer", "allowedTopologies": topology}
    site.create_in_cluster(CLASSES, {"metadata": {"name": site.name}, **late})
    claim = {"accessModes": ["ReadWriteOnce"], "storageClassName": site.name, "resources": {"requests": {"storage": 1}}}
    site.create("persistentvolumeclaims", {"metadata": {"name": "results"}, "spec": claim})
    job.reaches("Running")
    assert planned_node(job.pod("server-0")) == site.node("b")


def test_jobs_that_share_a_read_write_once_claim_mount_it_on_one_node(site):
    site.add_nodes("a", "b", gpus=1)
    site.add_claim()
    jobs = [site.apply(name, devices={"max": 1}, output={"claimName": "results"}) for name in ("one", "two")]
    for job in jobs:
        job.reaches("Running")
    assert jobs[0].nodes != jobs[1].nodes
    assert planned_node(jobs[0].pod("server-0")) == planned_node(jobs[1].pod("server-0"))


def test_a_runtime_class_narrows_the_nodes(site):
    site.add_nodes("plain", gpus=1)
    site.add_nodes("sandboxed", gpus=1, labels={"sandbox": "yes"})
    runtime = {"metadata": {"name": site.name}, "handler": "box", "scheduling": {"nodeSelector": {"sandbox": "yes"}}}
    site.create_in_cluster("/apis/node.k8s.io/v1/runtimeclasses", runtime)
    job = site.apply(podTemplate={"spec": {"runtimeClassName": site.name}})
    job.reaches("Running")
    assert job.nodes == ["sandboxed"]
