"""Running jobs give cards to waiting ones, and take them again afterwards."""

import signal
from collections import Counter
from pathlib import Path

import pytest

from hetpipe_core.gpus.objects import effective_requests
from hetpipe_operator import labels
from tests.operator.elastic.jobs import ONE_CARD_EACH, backdate, coordinator, told, trains_on, uids
from tests.operator.kubelet import label
from tests.operator.models import report


@pytest.fixture
def urgent(site):
    """A pod template of high priority."""
    body = {"metadata": {"name": site.node("urgent")}, "value": 100}
    site.create_in_cluster("/apis/scheduling.k8s.io/v1/priorityclasses", body)
    return {"spec": {"priorityClassName": site.node("urgent")}}


def test_an_equal_gets_an_even_share_and_an_urgent_job_all_above_the_minimum(site, urgent):
    site.add_nodes("a", gpus=4, cpu="2")
    first = site.apply("first", plan=ONE_CARD_EACH)
    trains_on(first, 4)
    server = uids(first)["server-0"]

    equal = site.apply("equal", plan=ONE_CARD_EACH, args={"unprofiled": True})
    trains_on(equal, 2)
    assert trains_on(first, 2)["attempt"]["roster"]["revision"] == 1
    assert told(first, "Shrinking") == "Giving 2 of 4 GPUs back, for the job equal"
    assert {departure.cause for departure in coordinator(first).departures} == {"retired"}

    hurried = site.apply("hurried", plan=ONE_CARD_EACH, podTemplate=urgent)
    trains_on(hurried, 2)
    assert [trains_on(job, 1)["restarts"] for job in (first, equal)] == [0, 0]
    assert sum(effective_requests(pod["spec"])["cpu"] for pod in site.list("pods")) <= 2000

    for job in (equal, hurried):
        job.finish()
    trains_on(first, 4)
    assert uids(first)["server-0"] == server


def test_a_lone_pipeline_restarts_on_fewer_cards_and_keeps_what_its_model_needs(site, urgent):
    site.add_nodes("a", gpus=4)
    site.add_claim()
    large = site.apply("large", plan={"workers": 1}, args={"layer_mib": 600}, output={"claimName": "results"})
    trains_on(large, 4)
    hurried = site.apply("hurried", podTemplate=urgent)
    trains_on(hurried, 2)
    status = trains_on(large, 2)
    assert (status["attempt"]["number"], status["restarts"], "nextCards" in status) == (2, 0, False)


@pytest.mark.slow
def test_cards_that_a_waiting_job_cannot_start_on_are_taken_back_once(site):
    site.add_nodes("a", gpus=4)
    first = site.apply("first", plan=ONE_CARD_EACH)
    trains_on(first, 4)
    large = site.apply("large", args={"layer_mib": 800})
    trains_on(first, 4, revision=2)
    large.waits("Queued")
    first.until(lambda status: status["attempt"]["roster"]["policy"].get("changedAt") is None)
    assert first.events().count("Shrinking") == 1
    first.finish()
    large.reaches("Running")


def test_cards_given_back_by_a_restart_are_taken_back_even_under_a_new_operator(site, operator):
    site.add_nodes("a", gpus=4)
    site.add_claim()
    first = site.apply("first", plan={"workers": 1}, args={"layer_mib": 600}, output={"claimName": "results"})
    trains_on(first, 4)
    large = site.apply("large", args={"layer_mib": 800})
    assert "large" not in str(trains_on(first, 2).get("loan"))
    operator.stop()
    backdate(first, began=0)
    operator.start().await_leading()
    status = trains_on(first, 4)
    assert (status["attempt"]["number"], "loan" in status) == (3, False)
    large.waits("Queued")


def test_a_job_of_fixed_size_gives_nothing(site, urgent):
    site.add_nodes("a", gpus=4)
    pinned = site.apply("pinned", devices={"min": 2, "max": 2}, plan=ONE_CARD_EACH)
    trains_on(pinned, 2)
    site.kubelet.report = lambda probe, spec: report(probe.product)
    old = site.apply("old", image="registry.example/old:1", plan=ONE_CARD_EACH)
    assert "roster" not in old.reaches("Running")["attempt"]
    assert "elastic" not in site.kubelet.orders(old.pod("server-0"))
    site.apply("hurried", podTemplate=urgent).waits("Queued")
    pinned.stays()
    assert (pinned.status["gpus"], old.status["gpus"]) == (2, 2)


def test_a_job_that_cannot_grow_leaves_the_free_cards_to_the_next(site):
    site.add_nodes("a", gpus=4)
    site.create("configmaps", {"metadata": {"name": "code"}, "data": {"task.py": "1"}})
    template = {"spec": {"volumes": [{"name": "code", "configMap": {"name": "code"}}]}}
    edited = site.apply("edited", devices={"max": 2}, podTemplate=template, plan=ONE_CARD_EACH)
    trains_on(edited, 2)
    other = site.apply("other", plan=ONE_CARD_EACH)
    trains_on(other, 2)
    site.server.request("PATCH", site.at("configmaps", "code"), {"data": {"task.py": "2"}})
    site.kubelet.remove(edited.pod("stage-1-0"))
    assert "other code" in told(edited, "CannotGrow")
    trains_on(other, 3)


def test_a_cards_cpu_stays_with_it_while_it_is_busy_or_kept(site, urgent):
    site.add_nodes("a", gpus=2, cpu="2")
    free = site.occupy("a", 1)
    first = site.apply("first", devices={"max": 1})
    trains_on(first, 1)
    free()
    site.apply("hurried", devices={"max": 1}, podTemplate=urgent).reaches("Running")

    site.add_nodes("b", gpus=1, cpu="8", ram="8Gi", labels={"pair": "yes"})
    site.add_nodes("c", gpus=1, labels={"pair": "yes"})
    free = site.occupy("c", 1)
    pair = site.apply("pair", devices={"min": 2}, podTemplate={"spec": {"nodeSelector": {"pair": "yes"}}})
    pair.waits("Queued")
    on_b = {"spec": {"nodeSelector": {"kubernetes.io/hostname": site.node("b")}}}
    # Jobs of the same second are in the order of their names.
    greedy = site.apply("ravenous", devices={"kind": "cpu"}, podTemplate=on_b)
    greedy.until(lambda status: status.get("waiting") and greedy.pods_ever("profile"))
    free()
    pair.reaches("Running")


def test_the_operator_may_die_after_any_write_of_a_change(site, operator, make_operator, tmp_path):
    site.add_nodes("a", gpus=2)
    first = site.apply("first", plan=ONE_CARD_EACH)
    trains_on(first, 2)
    kept = {name: uid for name, uid in uids(first).items() if name != "stage-1-0"}
    site.add_nodes("b", gpus=1, product="Quadro-P4000", memory=8192, labels={"late": "yes"})
    trains_on(first, 3)
    operator.stop()

    writes = tmp_path / "writes"
    dying = make_operator("operator", command=(Path(__file__).parents[1] / "dying_operator.py", writes)).start()
    try:
        second = site.apply("second", podTemplate={"spec": {"nodeSelector": {"late": "yes"}}})
        second.until(lambda status: status["phase"] == "Running", seconds=120)
        trains_on(first, 2)
        second.delete()
        first.end("stage-1-0", terminated={"exitCode": 139})
        first.until(lambda status: status["attempt"]["roster"]["revision"] >= 4 and status["gpus"] == 3, seconds=120)
        status = trains_on(first, 3)
    finally:
        dying.stop(signal.SIGTERM)

    made = Counter(label(pod, labels.PROCESS) for pod in first.pods_ever("stage"))
    assert made == Counter(f"stage-{number}-0" for number in range(5))
    assert (status["restarts"], kept.items() <= uids(first).items()) == (0, True)
    assert sum(holding["requests"]["pods"] for holding in status["attempt"]["holdings"]) == len(first.pods())
    assert coordinator(first).rosters[-1].revision == status["attempt"]["roster"]["revision"]
