"""Workers leave and join while the others keep their pods."""

import time

import pytest

from hetpipe_core.formats.attempt import read_attempt
from hetpipe_core.formats.plan import FIRST_RULE
from hetpipe_core.kube_api import path
from hetpipe_operator import labels
from tests.apiserver import wait_for
from tests.operator.elastic.jobs import ONE_CARD_EACH, backdate, coordinator, stage_on, told, trains_on, uids
from tests.operator.kubelet import label, planned_node
from tests.operator.kueue import Kueue
from tests.operator.models import resource_slice
from tests.operator.scheduling.test_dra import CARDS, REAL, allocated, scheduler  # noqa: F401
from tests.operator.site import holds


@pytest.fixture
def job(site):
    """A worker on each of three nodes, with its volume on the first, and no failure to spare."""
    site.add_nodes("a", "b", "c", gpus=1)
    site.add_claim(node="a", mode="ReadWriteOncePod")
    job = site.apply(output={"claimName": "results"}, backoffLimit=0, plan=ONE_CARD_EACH)
    trains_on(job, 3)
    return job


def test_a_card_that_crashes_gets_new_workers_until_it_is_left_out(site, job, streams):
    streams.serve(site, "c")
    others = {name: uids(job)[name] for name in ("server-0", stage_on(job, "a"), stage_on(job, "b"))}
    first = job.pod(stage_on(job, "c"))["metadata"]["name"]
    for crashes in (1, 2):
        job.end(stage_on(job, "c"), terminated={"exitCode": 139})
        trains_on(job, 3, revision=2 * crashes)
    assert stage_on(job, "c") == "stage-4-0"
    joiner = read_attempt(site.kubelet.orders(job.pod("stage-4-0")))
    assert joiner == job.attempt.model_copy(update={"plan": coordinator(job).plan})
    assert site.server.request("GET", site.at("configmaps", first))["data"]["log"]
    assert first in told(job, "LogKept")

    job.end("stage-4-0", terminated={"exitCode": 139})
    status = job.until(lambda status: f"a card on {site.node('c')} is left out" in status["message"])
    assert f"NVIDIA-TITAN-V on {site.node('c')}" in told(job, "CardLeftOut")
    assert (status["workers"], status["restarts"], status["failures"]) == (2, 0, 0)
    assert others.items() <= uids(job).items()
    job.finish()
    job.lets_go()
    assert [one["metadata"]["name"] for one in job.own("configmaps") if "-plan" in one["metadata"]["name"]] == [
        job.status["plan"]["configMap"]
    ]


def test_a_dead_nodes_card_stays_taken_until_it_is_free_and_is_used_again_when_the_node_returns(site, job):
    site.kubelet.removes = site.kubelet.exits = lambda pod: planned_node(pod) != site.node("c")
    server = uids(job)["server-0"]
    coordinator(job).lose(victim := stage_on(job, "c"))
    job.until(lambda status: status["gpus"] == 2)
    assert site.node("c") in told(job, "WorkerLost")
    waiting = site.apply("waiting", podTemplate={"spec": {"nodeSelector": {"kubernetes.io/hostname": site.node("c")}}})
    waiting.waits("Queued")
    wait_for(lambda: "deletionTimestamp" in job.pod(victim)["metadata"], "the pod to be told")
    assert (waiting.pods_ever("profile"), waiting.pods_ever("stage")) == ([], [])
    waiting.delete()

    site.set_ready(site.node("c"), False)
    assert site.node("c") not in [holding["node"] for holding in trains_on(job, 2)["attempt"]["holdings"]]
    site.kubelet.removes = site.kubelet.exits = lambda pod: True
    site.set_ready(site.node("c"), True)
    assert (trains_on(job, 3)["restarts"], uids(job)["server-0"]) == (0, server)
    assert site.node("c") in told(job, "WorkerJoined")


def test_the_jobs_own_fault_counts_even_if_its_worker_has_already_departed(site, job):
    site.kubelet.exits = site.kubelet.removes = lambda pod: False
    coordinator(job).lose(victim := stage_on(job, "b"))
    job.until(lambda status: status["gpus"] == 2)
    job.end(victim, "UserCode", message="ValueError: bad label")
    status = job.reaches("Failed")
    assert (holds(status, "Failed"), status["lastInterruption"]["reason"]) == ("BackoffLimitExceeded", "UserCode")


def test_losing_server_0_restarts_and_suspending_stops_it_before_the_members(site, job):
    site.kubelet.remove(job.pod("server-0"))
    assert job.restarts()["failures"] == 0

    site.kubelet.removes = lambda pod: False
    job.edit(suspend=True)
    wait_for(lambda: "deletionTimestamp" in job.pod("server-0")["metadata"], "server 0 to be told")
    time.sleep(0.5)
    assert [label(pod, labels.PROCESS) for pod in job.pods() if "deletionTimestamp" in pod["metadata"]] == ["server-0"]
    assert job.pod("server-0")["metadata"]["deletionGracePeriodSeconds"] > 60
    site.kubelet.removes = lambda pod: True
    job.until(lambda status: holds(status, "Suspended"))
    assert job.pods() == []


def test_losing_the_only_worker_that_trains_is_blamed_on_the_cluster_though_another_is_starting(site):
    site.add_nodes("a", gpus=1)
    job = site.apply(backoffLimit=0, plan=ONE_CARD_EACH)
    trains_on(job, 1)
    coordinator(job).admit = lambda running: None
    site.add_nodes("b", gpus=1)
    job.pod("stage-1-0")
    site.kubelet.remove(job.pod("stage-0-0"))
    status = job.until(lambda status: status["restarts"])
    assert (status["lastInterruption"]["reason"], status["failures"]) == ("PodDeleted", 0)


def test_a_slow_card_is_named_and_a_job_at_rest_causes_no_write(site, job):
    job.stays()
    coordinator(job).slowdowns = {stage_on(job, "b"): 1.6}
    words = f"the NVIDIA-TITAN-V on {site.node('b')} runs 1.6 times slower"
    status = job.until(lambda status: words in status["message"])
    assert words in told(job, "SlowCard")
    assert sum(words in line for line in status["plan"]["workers"]) == 1


def test_a_job_at_its_maximum_replaces_a_lost_server_and_a_slow_card(site):
    site.add_nodes("a", "b", gpus=1)
    job = site.apply(devices={"max": 2}, plan=ONE_CARD_EACH)
    trains_on(job, 2)
    coordinator(job).lose("server-1")
    trains_on(job, 2, revision=2)
    assert "server-2" in uids(job)

    coordinator(job).slowdowns = {(slow := stage_on(job, "b")): 5.0}
    job.until(lambda status: status["attempt"]["roster"]["policy"]["slowSince"])
    backdate(job, slowSince={slow: 0})
    site.add_nodes("c", gpus=1)
    assert trains_on(job, 2, revision=3)["restarts"] == 0
    assert sorted(map(planned_node, job.pods("stage"))) == [site.node("a"), site.node("c")]


def test_a_new_kind_of_card_is_profiled_while_the_job_trains_within_its_quota_and_maximum(site):
    site.add_nodes("a", gpus=1)
    site.add_quota(**{"requests.nvidia.com/gpu": "2"})
    job = site.apply(devices={"max": 3}, plan=ONE_CARD_EACH)
    trains_on(job, 1)
    first = uids(job)
    site.add_nodes("b", gpus=4, product="Quadro-P4000", memory=8192)
    trains_on(job, 2)
    assert [planned_node(pod) for pod in job.pods_ever("profile")] == [site.node("a"), site.node("b")]
    assert (len(job.pods_ever("stage")), job.pods("profile")) == (2, [])

    site.server.request("DELETE", site.at("resourcequotas", "limits"))
    assert trains_on(job, 3)["restarts"] == 0
    assert first.items() <= uids(job).items()
    assert len(job.pods_ever("stage")) == 3


def test_a_job_at_rest_notices_a_raised_quota(site, operator_with):
    operator_with(patience_seconds=0.1)  # a review each second
    site.add_nodes("a", gpus=2)
    site.add_quota(**{"requests.nvidia.com/gpu": "1"})
    job = site.apply(plan=ONE_CARD_EACH)
    job.until(lambda status: status["phase"] == "Running" and status["attempt"]["roster"]["policy"]["reviewed"])
    job.stays()
    site.server.request("DELETE", site.at("resourcequotas", "limits"))
    trains_on(job, 2)


def test_no_worker_joins_with_another_image_or_other_code(site):
    site.add_nodes("a", gpus=1)
    site.create("configmaps", {"metadata": {"name": "code"}, "data": {"task.py": "1"}})
    template = {"spec": {"volumes": [{"name": "code", "configMap": {"name": "code"}}]}}
    job = site.apply(podTemplate=template, plan=ONE_CARD_EACH)
    trains_on(job, 1)
    site.kubelet.image_id = "registry.example/image@sha256:2222"
    coordinator(job).admit = lambda running: None  # it still builds its model
    site.add_nodes("b", gpus=1)
    assert "tag has moved" in told(job, "CannotGrow")
    trains_on(job, 1, revision=2)

    site.server.request("PATCH", site.at("configmaps", "code"), {"data": {"task.py": "2"}})
    site.add_nodes("c", gpus=1)
    wait_for(lambda: any("other code" in event["message"] for event in site.list("events")), "the second refusal")
    assert (len(job.pods_ever("stage")), job.status["phase"]) == (2, "Running")


def test_a_refused_change_is_announced_and_tried_again_while_the_status_stays_current(site, job):
    site.add_quota(configmaps="0")
    site.add_nodes("d", gpus=1)
    assert "exceeded quota" in told(job, "CannotGrow")
    site.kubelet.remove(job.pod(stage_on(job, "c")))
    assert "exceeded quota" in told(job, "RosterRefused")
    site.kubelet.progress = site.kubelet.progress.model_copy(update={"samples": 80})
    job.until(lambda status: status.get("samples") == 80)

    site.server.request("DELETE", site.at("resourcequotas", "limits"))
    assert trains_on(job, 4)["restarts"] == 0
    assert job.events().count("RosterRefused") == 1


@pytest.mark.slow
def test_below_its_minimum_a_job_waits_ahead_of_younger_ones_and_at_last_lets_go(site):
    site.add_nodes("a", "b", gpus=1)
    site.add_claim(node="a")
    job = site.apply("a-first", devices={"min": 2, "max": 2}, plan=ONE_CARD_EACH, output={"claimName": "results"})
    trains_on(job, 2)
    younger = site.apply("b-second", devices={"max": 1})
    younger.waits("Queued")
    site.kubelet.remove(job.pod(stage_on(job, "b")))
    assert trains_on(job, 2, revision=2)["restarts"] == 0
    assert younger.pods_ever("stage") == []

    site.set_ready(site.node("b"), False)
    assert "samplesPerSecond" not in job.waits("TooFewDevices")
    status = job.waits("CannotFit")
    assert (status["lastInterruption"]["reason"], status["failures"]) == ("TooFewDevices", 0)
    younger.reaches("Running")


def test_a_job_under_kueue_regains_what_was_admitted_and_no_more(site):
    site.add_nodes("a", gpus=4)
    job = site.apply(labels={labels.KUEUE_QUEUE: "team"}, devices={"max": 4}, plan=ONE_CARD_EACH)
    Kueue(site).admit(job, count=lambda pod_set: min(2, pod_set["count"]))
    trains_on(job, 2)
    site.kubelet.remove(job.pod("stage-1-0"))
    assert trains_on(job, 2, revision=2)["restarts"] == 0
    time.sleep(1)
    assert len(job.pods_ever("stage")) == 3


@pytest.mark.slow
def test_under_dra_a_joiner_claims_the_card_that_its_leaver_had(site, scheduler):  # noqa: F811
    site.add_nodes("a", gpus=0)
    site.create_in_cluster(path("resourceslices"), resource_slice(site.node("a"), CARDS[1:]))
    job = site.apply(podTemplate=REAL, plan=ONE_CARD_EACH)
    trains_on(job, 2)
    before = allocated(job)
    job.end("stage-1-0", terminated={"exitCode": 139})
    trains_on(job, 2, revision=2)
    assert allocated(job) == {"stage-0-0": before["stage-0-0"], "stage-2-0": before["stage-1-0"]}
    assert len(job.own("resourceclaims")) == 2


def test_server_0_keeps_off_spot_nodes_and_a_job_keeps_its_merge_rule(site):
    site.add_nodes("a", "c", gpus=2, labels={"karpenter.sh/capacity-type": "spot"})
    site.add_nodes("b", gpus=1)
    job = site.apply(plan=ONE_CARD_EACH)
    status = trains_on(job, 5)
    assert planned_node(job.pod("server-0")) == site.node("b")
    assert job.attempt.plan.sync.rule == (status["plan"]["merge"], status["plan"]["compression"]) != FIRST_RULE

    as_release_1_left_it = {"status": {"plan": {"merge": None, "compression": None}}}
    job.edit(suspend=True)
    job.lets_go()
    site.server.request("PATCH", site.at("hetpipejobs", job.name) + "/status", as_release_1_left_it)
    job.edit(suspend=False)
    job.reaches("Running", attempt=2)
    assert job.attempt.plan.sync.rule == FIRST_RULE


@pytest.mark.slow
def test_a_job_on_cpus_returns_to_its_first_size(site):
    site.add_nodes("a", gpus=0, cpu="3")
    job = site.apply(devices={"kind": "cpu"}, plan=ONE_CARD_EACH)
    workers = trains_on(job, 0)["workers"]
    site.add_nodes("b", gpus=0)
    job.end("stage-1-0", terminated={"exitCode": 139})
    status = trains_on(job, 0, revision=2)
    assert (status["workers"], status["restarts"]) == (workers, 0)
