import signal
import time

import pytest

from hetpipe_core.formats.attempt import Progress, process_names
from hetpipe_operator import labels
from tests.apiserver import Refused, wait_for
from tests.operator.kubelet import label, planned_node
from tests.operator.models import GPU
from tests.operator.site import condition, holds

OWNED = ("pods", "statefulsets", "services", "configmaps", "networkpolicies")


def test_a_job_is_profiled_planned_trained_and_released(site, operator):
    restricted = {"metadata": {"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}}
    site.server.request("PATCH", f"/api/v1/namespaces/{site.name}", restricted)
    site.add_nodes("a")
    site.add_nodes("b", product="Quadro-P4000", memory=8192)
    site.add_claim(node="b")
    job = site.apply(output={"claimName": "results"}, devices={"min": 4}, plan={"workers": 2})

    status, attempt = job.reaches("Running"), job.attempt
    assert (status["workers"], status["gpus"], status["observedGeneration"]) == (2, 4, 1)
    assert sorted(planned_node(pod) for pod in job.pods_ever("profile")) == [site.node("a"), site.node("b")]
    assert sorted(label(pod, labels.PROCESS) for pod in job.pods()) == sorted(process_names(attempt.plan))
    assert sorted(map(planned_node, job.pods("stage"))) == sorted(stage.node for stage in attempt.plan.stages)
    assert all(pod["spec"]["containers"][0]["resources"]["limits"] == {GPU: "1"} for pod in job.pods("stage"))
    with_claim = [pod for pod in job.pods() if any("persistentVolumeClaim" in v for v in pod["spec"]["volumes"])]
    assert [(label(pod, labels.PROCESS), planned_node(pod)) for pod in with_claim] == [("server-0", site.node("b"))]
    (service,), coordinator = job.own("services"), with_claim[0]["spec"]
    assert attempt.coordinator_host == f"{coordinator['hostname']}.{coordinator['subdomain']}.{site.name}.svc"
    assert (service["metadata"]["name"], service["spec"]["publishNotReadyAddresses"]) == (
        coordinator["subdomain"],
        True,
    )
    assert (attempt.owner, attempt.output_dir) == (job.uid, "/hetpipe/output/job")

    site.kubelet.progress = Progress(
        training=True, minibatches=250, samples=2000, total_samples=8000, loss=1.234567, samples_per_second=100
    )
    status = job.until(lambda status: status["progress"] == "25%")
    assert (status["loss"], status["samplesPerSecond"], status["secondsLeft"]) == (1.235, 100, 60)
    row = site.server.kubectl("get", "hpj", "-n", site.name, "--no-headers").stdout.split()
    assert row[:7] == ["job", "Running", "2", "4", "25%", "1.235", "100"]
    job.stays()

    status = job.finish()
    site.server.kubectl("wait", "-n", site.name, "--for=condition=Succeeded", "hpj/job")
    assert (status["progress"], status["loss"], status["evalLoss"]) == ("100%", 0.25, 0.5)
    job.lets_go()
    assert job.pods() == job.own("statefulsets") == job.own("services") == []
    assert [reason for reason in job.events() if reason != "CannotFit"] == [
        "Profiling",
        "Starting",
        "Running",
        "Succeeded",
    ]
    assert operator.metric("hetpipe_job_phase", namespace=site.name, hetpipe_job="job", phase="Succeeded") == 1
    assert operator.metric("hetpipe_reconcile_seconds_count") > 0

    job.edit(suspend=True)
    job.edit(suspend=False)
    assert job.until(lambda status: status["observedGeneration"] == 3)["phase"] == "Succeeded"
    job.stays()
    assert job.pods() == []


def test_a_cpu_job_needs_no_gpus_and_says_that_its_model_is_lost(site):
    site.add_nodes("a", gpus=0)
    job = site.apply("9." + "long-name." * 24 + "x", devices={"kind": "cpu"}, plan={"workers": 1, "stagesPerWorker": 2})

    status = job.reaches("Running")
    assert (status["gpus"], len(job.pods("stage"))) == (0, 2)
    assert condition(status, "OutputKept")["reason"] == "NoVolume"
    assert "is lost" in job.finish()["message"]
    assert "NoVolume" in job.events()


def test_a_sidecar_that_never_exits_holds_neither_the_job_nor_its_gpu(site):
    site.add_nodes("a", gpus=1)
    job = site.apply(podTemplate={"spec": {"containers": [{"name": "proxy", "image": "registry.example/proxy:1"}]}})
    job.reaches("Running")
    job.end("stage-0-0", "UserCode", message="ValueError: no")

    job.restarts()
    kept = next(pod for pod in job.pods("stage") if label(pod, labels.ATTEMPT) == "1")
    assert kept["status"]["phase"] == "Failed"

    site.kubelet.end(job.pod("stage-0-0"), "Succeeded")
    job.end("server-0", "Succeeded")
    job.reaches("Succeeded")
    job.lets_go()
    assert job.pods() == [kept]


def test_suspending_frees_the_gpus_and_resuming_plans_anew(site):
    site.add_nodes("a")
    job = site.apply(sync={"mode": "synchronous"})
    job.reaches("Running")
    first, site.kubelet.removes = job.attempt, lambda pod: False
    job.edit(suspend=True)

    wait_for(lambda: all("deletionTimestamp" in pod["metadata"] for pod in job.pods()), "the pods to be told")
    grace = {label(pod, labels.ROLE): pod["metadata"]["deletionGracePeriodSeconds"] for pod in job.pods()}
    assert grace["server"] > grace["stage"] > 60
    assert not holds(job.status, "Suspended")
    job.end("server-0", "Stopped", progress=Progress(training=True, samples=4000, total_samples=8000))
    job.until(lambda status: status["progress"] == "50%")
    site.kubelet.removes = lambda pod: True
    job.until(lambda status: holds(status, "Suspended"))
    assert job.pods() == []

    site.add_nodes("b")
    job.edit(
        suspend=False,
        devices={"min": 4},
        image="registry.example/new:2",
        podTemplate={"metadata": {"labels": {"a": "b"}}},
    )
    status, second = job.reaches("Running"), job.attempt
    assert (status["gpus"], status["restarts"]) == (4, 0)
    assert second.number > first.number
    assert second.token != first.token
    assert second.plan.sync.samples_per_wave == first.plan.sync.samples_per_wave
    assert {(pod["spec"]["containers"][0]["image"], label(pod, "a")) for pod in job.pods()} == {
        ("registry.example/new:2", "b")
    }
    assert len(job.own("configmaps")) == 1


def test_an_edit_takes_effect_even_if_the_operator_missed_the_suspension(site, operator):
    site.add_nodes("a", gpus=1)
    args = {"lr": 0.1, "nested": {"list": [1, 2]}}
    job = site.apply(args=args)
    job.reaches("Running")
    template = {"metadata": {"labels": {"a": "b"}}}
    for edit in ({"args": {"nested": {"list": [1, 3]}}}, {"podTemplate": template}):
        with pytest.raises(Refused, match="change"):
            job.edit(**edit)

    operator.process.send_signal(signal.SIGSTOP)
    job.edit(suspend=True, podTemplate=template)
    job.edit(suspend=False)
    operator.process.send_signal(signal.SIGCONT)
    assert job.reaches("Running", attempt=2)["restarts"] == 0
    assert (label(job.pod("stage-0-0"), "a"), job.attempt.spec.args) == ("b", args)


def test_an_edit_that_the_api_server_cannot_see_is_ignored_and_reported(site):
    site.add_nodes("a", gpus=1)
    job = site.apply(args={"lr": 0.1})
    job.reaches("Running")
    job.edit(args={"lr": None, "rate": 0.2})

    status = job.until(lambda status: holds(status, "EditsIgnored"))
    assert "spec.args" in condition(status, "EditsIgnored")["message"]
    site.kubelet.remove(job.pod("stage-0-0"))
    job.restarts()
    assert job.attempt.spec.args == {"lr": 0.1}

    job.edit(args={"lr": 0.1, "rate": None})
    job.until(lambda status: not holds(status, "EditsIgnored"))


def test_a_server_that_is_slow_to_exit_keeps_no_gpu_from_the_next_job(site):
    site.add_nodes("a", gpus=1)
    first = site.apply("first")
    first.reaches("Running")
    second = site.apply("second")
    second.waits("Queued")
    site.kubelet.removes = lambda pod: label(pod, labels.ROLE) != "server"
    first.finish()
    second.until(lambda status: status["phase"] != "Pending")
    assert first.status["attempt"]["state"] == "Stopping"
    server = first.pod("server-0")["metadata"]
    assert server["deletionGracePeriodSeconds"] == 5
    assert first.uid in [owner["uid"] for owner in server["ownerReferences"]]


def test_the_active_deadline_fails_a_job_and_its_time_to_live_removes_it(site, operator):
    site.add_nodes("a", gpus=1)
    job = site.apply()
    job.reaches("Running")
    job.edit(activeDeadlineSeconds=1)
    assert holds(job.reaches("Failed"), "Failed") == "DeadlineExceeded"
    job.lets_go()

    job.edit(ttlSecondsAfterFinished=2)
    wait_for(lambda: not site.list("hetpipejobs"), "the job to be deleted")
    wait_for(lambda: not any(map(job.own, OWNED)), "its objects to go")
    assert f'namespace="{site.name}"' not in operator.get("/metrics")


def test_a_suspended_job_has_no_deadline_and_no_pods(site):
    site.add_nodes("a", gpus=1)
    job = site.apply(suspend=True, activeDeadlineSeconds=1)
    job.until(lambda status: holds(status, "Suspended"))
    job.stays()
    assert site.kubelet.seen == {}


def test_slow_dns_is_waited_for_until_the_start_deadline(site):
    site.add_nodes("a", gpus=1)
    site.kubelet.progress = Progress()
    job = site.apply(backoffLimit=0)
    job.reaches("Starting")
    assert job.attempt.join_seconds > job.attempt.spec.start_deadline_seconds
    time.sleep(2.5)  # longer than an obstacle is tolerated
    assert (job.status["phase"], job.status["restarts"]) == ("Starting", 0)

    job.edit(startDeadlineSeconds=1)
    assert "startDeadlineSeconds" in job.reaches("Failed")["message"]
    job.lets_go()
    assert job.pods() == []


def test_deleting_a_job_or_its_namespace_needs_no_operator(site, operator):
    site.add_nodes("a")
    site.add_claim()
    first, second = (site.apply(name, devices={"max": 1}, output={"claimName": "results"}) for name in ("one", "two"))
    first.reaches("Running")
    second.reaches("Running")
    operator.stop()

    first.delete()
    wait_for(lambda: not any(map(first.own, OWNED)), "the job's objects to go")
    assert all(map(second.own, OWNED))
    assert len(site.list("persistentvolumeclaims")) == 1

    site.server.request("PATCH", site.at("persistentvolumeclaims", "results"), {"metadata": {"finalizers": None}})
    site.server.request("DELETE", f"/api/v1/namespaces/{site.name}")
    wait_for(lambda: not site.list("pods") and not site.list("hetpipejobs"), "the namespace to be emptied")
