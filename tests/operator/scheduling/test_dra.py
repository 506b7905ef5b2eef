"""Cards that ResourceSlices announce. The real scheduler allocates the claims."""

import pytest

from hetpipe.cli.cluster import cluster_inventory
from hetpipe_core.kube_api import path
from tests.apiserver import wait_for
from tests.operator.kubelet import label
from tests.operator.models import resource_slice

REAL = {"spec": {"schedulerName": "real"}}
CARDS = [("NVIDIA A100", "40Gi"), ("NVIDIA TITAN V", "12Gi"), ("NVIDIA TITAN V", "12Gi")]


@pytest.fixture
def scheduler(server, site):
    process = server.start_scheduler("real")
    selector = {"cel": {"expression": 'device.driver == "gpu.nvidia.com"'}}
    device_class = {"metadata": {"name": "gpu.nvidia.com"}, "spec": {"selectors": [selector]}}
    site.create_in_cluster("/apis/resource.k8s.io/v1/deviceclasses", device_class)
    site.kubelet.starts = lambda pod: "nodeName" in pod["spec"]
    yield
    process.kill()


def allocated(job):
    """The card of each process."""
    claims = {claim["metadata"]["name"]: claim for claim in job.own("resourceclaims")}
    return {
        label(pod, "hetpipe.io/process"): result["device"]
        for pod in job.pods("stage")
        for result in claims[pod["spec"]["resourceClaims"][0]["resourceClaimName"]]["status"]["allocation"]["devices"][
            "results"
        ]
    }


def test_each_card_of_a_mixed_node_is_planned_and_claimed_by_itself(site, scheduler, monkeypatch):
    site.add_nodes("a", gpus=0)
    site.create_in_cluster(path("resourceslices"), resource_slice(site.node("a"), CARDS))
    request = {"name": "card", "exactly": {"deviceClassName": "gpu.nvidia.com"}}
    request["exactly"]["selectors"] = [
        {"cel": {"expression": 'device.attributes["gpu.nvidia.com"].uuid.endsWith("2")'}}
    ]
    site.create("resourceclaims", {"metadata": {"name": "foreign"}, "spec": {"devices": {"requests": [request]}}})
    pod = {
        "containers": [{"name": "a", "image": "a"}],
        "resourceClaims": [{"name": "a", "resourceClaimName": "foreign"}],
    }
    foreign = site.create("pods", {"metadata": {"name": "foreign"}, "spec": pod | REAL["spec"]})
    wait_for(lambda: site.list("resourceclaims")[0]["status"].get("allocation"), "the foreign claim")
    monkeypatch.setenv("KUBECONFIG", str(site.server.kubeconfig))
    assert [entry.free for entry in cluster_inventory(None).gpus if entry.node == site.node("a")] == [1, 1, 0]

    job = site.apply(podTemplate=REAL, devices={"min": 2}, plan={"stagesPerWorker": 1})
    assert job.reaches("Running")["gpus"] == 2
    stages = job.attempt.plan.stages
    assert sorted(stage.product for stage in stages) == ["NVIDIA-A100", "NVIDIA-TITAN-V"]
    assert allocated(job) == {f"stage-{i}-0": f"gpu-{stage.resource[-1]}" for i, stage in enumerate(stages)}
    assert len(job.pods_ever("profile")) == 2

    large = site.apply("large", podTemplate=REAL, devices={"min": 3})
    assert large.until(lambda status: status.get("queue", {}).get("heldBy"))["queue"]["heldBy"] == "job (2), others (1)"
    job.finish()
    site.kubelet.remove(foreign)
    assert large.reaches("Running")["restarts"] == 0
    assert job.own("resourceclaims") == []
