"""Which profile pods run, and what becomes of their reports."""

from importlib.metadata import version

from hetpipe_core.formats.attempt import Progress
from hetpipe_core.formats.probing import Formats, LinkReport
from tests.apiserver import wait_for
from tests.operator.kubelet import planned_node
from tests.operator.models import GPU, report
from tests.operator.site import holds

ONE = {"max": 1}


def image(pod):
    return pod["spec"]["containers"][0]["image"]


def profiled(job):
    """Whether it needed a profile pod to start."""
    job.reaches("Running")
    return bool(job.pods_ever("profile"))


def test_a_profile_is_reused_until_something_that_shapes_the_model_changes(site):
    site.add_nodes("a", gpus=8)
    site.create("configmaps", {"metadata": {"name": "code"}, "data": {"task.py": "one"}})
    common = {"devices": ONE, "podTemplate": {"spec": {"volumes": [{"name": "code", "configMap": {"name": "code"}}]}}}
    assert profiled(site.apply("first", **common))
    assert not profiled(site.apply("longer", minibatches=5000, seed=3, **common))

    changes = [{"args": {"depth": 2}}, {"batchSize": 16}, {"precision": "fp16"}, {"image": "registry.example/b:1"}]
    jobs = [site.apply(f"changed-{index}", **common, **change) for index, change in enumerate(changes)]
    assert all(map(profiled, jobs))
    site.server.request("PATCH", site.at("configmaps", "code"), {"data": {"task.py": "two"}})
    assert profiled(site.apply("edited", **common))


def test_a_profile_is_measured_again_when_its_tag_has_moved_or_its_plan_is_refused(site):
    site.add_nodes("a", gpus=3)
    site.apply("first", devices=ONE).reaches("Running")
    site.kubelet.image_id = "registry.example/image@sha256:2222"
    moved = site.apply("moved", devices=ONE)
    status = moved.restarts()
    assert (status["lastInterruption"]["reason"], status["failures"]) == ("ProfileOutdated", 0)
    assert len(moved.pods_ever("profile")) == 1

    site.kubelet.progress = Progress()
    refused = site.apply("refused", devices=ONE)
    for attempt in (1, 2):
        refused.reaches("Starting", attempt)
        wait_for(lambda: refused.pod("stage-0-0")["status"]["phase"] == "Running", "the stage to start")
        refused.end("stage-0-0", "Refused", message="the plan is for another model")
    assert holds(refused.reaches("Failed"), "Failed") == "Refused"
    assert len(refused.pods_ever("profile")) == 1


def test_unlabelled_cards_are_measured_per_node_and_then_get_their_image(site):
    site.add_nodes("new", "old", "other", product=None)
    cards = {site.node("new"): ("NVIDIA-L4", 23034), site.node("old"): ("NVIDIA-TITAN-V", 12288)}

    def measure(probe, spec):
        product, memory = cards.get(probe.node, ("Tesla-T4", 15360))
        if product == "NVIDIA-TITAN-V" and "cuda12" not in probe.image:
            return report(product, profile=None, unusable="no code for sm_70")
        return report(product, memory_mib=memory)

    site.kubelet.report = measure
    overrides = [{"products": ["*titan*"], "image": "registry.example/cuda12:1"}]
    job = site.apply(devices={"min": 4, "products": ["NVIDIA-*"], "overrides": overrides})

    status = job.reaches("Running")
    assert {(stage.node, stage.product) for stage in job.attempt.plan.stages} == {(n, c[0]) for n, c in cards.items()}
    assert {planned_node(pod) for pod in job.pods("stage") if "cuda12" in image(pod)} == {site.node("old")}
    assert all(pod["spec"]["containers"][0]["resources"]["limits"] == {GPU: "2"} for pod in job.pods_ever("profile"))
    assert [card["node"] for card in status["leftOut"]] == [site.node("other")]


def test_a_product_that_the_image_cannot_use_is_left_out_and_the_job_goes_on(site):
    site.add_nodes("new", gpus=2, product="NVIDIA-L4")
    site.add_nodes("old-1", "old-2", "old-3", gpus=1, product="Quadro-P4000")
    unusable = report("Quadro-P4000", profile=None, unusable="no code for sm_61")
    site.kubelet.report = lambda probe, spec: unusable if "P4000" in probe.product else report(probe.product)

    job = site.apply(devices=ONE)
    status = job.reaches("Running")
    assert (job.nodes, status["restarts"]) == (["new"], 0)
    assert {"product": "Quadro-P4000", "message": "no code for sm_61"} in status["leftOut"]
    assert len(job.pods_ever("profile")) == 3  # the second failure condemns the product
    assert not profiled(site.apply("second"))


def test_one_bad_node_does_not_condemn_its_product(site):
    site.add_nodes("a", "b", gpus=1)
    broken = report("NVIDIA-TITAN-V", profile=None, unusable="the driver is too old")
    site.kubelet.report = lambda probe, spec: broken if probe.node == site.node("a") else report(probe.product)
    job = site.apply()
    job.reaches("Running")
    assert job.nodes == ["b"]


def test_an_emulated_job_is_profiled_on_a_cpu_and_requests_gpus(site):
    site.add_nodes("a", gpus=1)
    site.add_nodes("b", gpus=1, product="Quadro-P4000", memory=8192)
    job = site.apply(devices={"kind": "emulated", "min": 2})
    job.reaches("Running")
    assert ["limits" in pod["spec"]["containers"][0]["resources"] for pod in job.pods_ever("profile")] == [False]
    assert [pod["spec"]["containers"][0]["resources"]["limits"] for pod in job.pods("stage")] == [{GPU: "1"}] * 2


def test_measured_links_shape_the_plan_and_the_job_can_overrule_them(site):
    site.add_nodes("a", "b", gpus=1)
    site.kubelet.link = lambda node: LinkReport(within_gbps=40, to_peer_gbps=1e-6)
    slow = site.apply("slow")
    assert slow.reaches("Running")["gpus"] == 1
    assert len(slow.pods_ever("link")) == 2
    slow.finish()

    told = site.apply("told", network={"betweenNodesGbps": 10}, args={"other": True})
    assert told.reaches("Running")["gpus"] == 2
    assert told.pods_ever("link") == []


def test_a_link_that_cannot_be_measured_holds_nothing_up(site):
    site.add_nodes("a", "b", gpus=1)
    site.kubelet.starts = lambda pod: "link-1" not in pod["metadata"]["name"]
    site.kubelet.link = lambda node: None
    status = site.apply().reaches("Running")
    assert (status["gpus"], status["restarts"]) == (2, 0)


def test_an_image_too_old_for_the_plan_fails_the_job_naming_both_versions(site):
    site.add_nodes("a", gpus=1)
    site.kubelet.report = lambda probe, spec: report(probe.product, formats=Formats(hetpipe="0.0.7", plan=0))
    message = site.apply().reaches("Failed")["message"]
    assert "HetPipe 0.0.7" in message
    assert version("hetpipe") in message


def test_an_image_without_hetpipe_fails_with_its_last_words(site):
    site.add_nodes("a", gpus=1)
    site.kubelet.report = lambda probe, spec: None
    job = site.apply(backoffLimit=0)
    wait_for(lambda: job.pod("profile-0")["status"]["phase"] == "Running", "the profile pod to start")
    job.end("profile-0", terminated={"message": "ModuleNotFoundError: No module named 'hetpipe'"})
    assert "No module named 'hetpipe'" in job.reaches("Failed")["message"]
    job.lets_go()
    assert [pod["status"]["phase"] for pod in job.pods()] == ["Failed"]
