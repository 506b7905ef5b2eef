import re

import pytest

from benchmarks.planner.cases import cluster, job
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.profile import CardProfile
from hetpipe_core.planner import NoPlanError, make_plan
from tests.core.planner.models import MIB, chain, with_hosts, with_layer

CARDS = cluster([("fast", 8000, 1), ("slow", 4000, 2)])


def refusal(spec, profile, cards=CARDS, kind=NoPlanError, **conditions):
    with pytest.raises(HetPipeError) as caught:
        make_plan(spec, cards, profile, **conditions)
    assert type(caught.value) is kind
    return str(caught.value)


def test_a_layer_that_fits_no_card_is_named_with_a_batch_size_that_works():
    profile = with_layer(chain(indivisible="it has batch norm"), 3, stored_bytes=1000 * MIB)
    message = refusal(job(16), profile)
    assert "layer 3 (block3) needs 16,005 MiB" in message and "(fast) has 8,000 MiB" in message
    assert "Microbatches would change its result: it has batch norm" in message
    advised = int(re.search(r"a batchSize of (\d+) or less", message)[1])
    assert make_plan(job(advised), CARDS, profile).stages
    assert "layer 3" in refusal(job(advised + 1), profile)


def test_a_model_that_is_too_large_in_all_gives_both_totals():
    message = refusal(job(1, devices={"max": 2}), chain(weights_mib=400))
    assert "needs at least 16,000 MiB in all, and they have 10,028 MiB" in message
    assert "a higher devices.max" in message


def test_too_few_cards_says_why_the_others_are_not_free():
    held = CARDS.gpus[1].model_copy(update={"free": 0, "reason": "the node is cordoned"})
    message = refusal(job(1, plan={"workers": 2}), chain(), CARDS.model_copy(update={"gpus": [CARDS.gpus[0], held]}))
    assert "needs 2 devices (by plan.workers), but 1 is free (node-001: the node is cordoned)" in message


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"plan": {"stagesPerWorker": 9}}, "at most 8"),
        ({"plan": {"microbatches": 2}}, "batchSize is only 1"),
        ({"plan": {"workers": 3}, "devices": {"max": 2}}, "devices.max is 2"),
        ({"plan": {"workers": 1, "stagesPerWorker": 1}, "devices": {"min": 2}}, "devices.min is 2"),
    ],
)
def test_a_contradiction_is_not_worth_waiting_for(fields, message):
    assert message in refusal(job(1, **fields), chain(), kind=HetPipeError)


def test_a_policy_that_cannot_meet_the_pins_is_named():
    assert "nodePartition cannot" in refusal(job(1, plan={"policy": "nodePartition", "stagesPerWorker": 3}), chain())


def test_a_lack_of_ram_is_not_blamed_on_the_cards():
    assert "room for server 0" in refusal(job(1), chain(startup_mib=3000), cluster([("fast", 8000, 1)], ram_mib=5000))
    assert "of RAM" in refusal(job(1), chain(startup_mib=9000), cluster([("fast", 8000, 1)], ram_mib=5000))
    assert "lack RAM" in refusal(job(1), chain(weights_mib=150), cluster([("fast", 8000, 1)], ram_mib=5000))
    assert "output volume" in refusal(job(1), chain(), coordinator_nodes=["gone"])


@pytest.mark.parametrize(
    ("host", "cause"),
    [
        ({"ram_mib": 4000}, "node-000 has 4,000 MiB of RAM free"),
        ({"cpu_millis": 100}, "node-000 has 100m of CPU free"),
        ({"pods": 2}, "node-000 has room for only 2 more pods"),
    ],
)
def test_cards_that_their_node_cannot_serve_are_named_before_the_memory_that_they_would_bring(host, cause):
    cards = with_hosts(cluster([("fast", 8000, 4)]), **host)
    assert refusal(job(1), chain(weights_mib=500), cards).startswith(f"2 of the free GPUs cannot be used, as {cause}")
    assert cause in refusal(job(1, devices={"min": 3}), chain(), cards)


def test_a_lack_of_cpu_for_server_0_is_named():
    assert "too little CPU" in refusal(job(1), chain(), with_hosts(cluster([("fast", 8000, 1)]), cpu_millis=60))


def test_cards_without_bf16_are_left_out_with_the_reason():
    old, new = ("Tesla-T4", 15000, 2), ("NVIDIA-L4", 23000, 1)
    plan = make_plan(job(4, precision="bf16"), cluster([old, new]), chain())
    assert {stage.product for stage in plan.stages} == {"NVIDIA-L4"}
    assert any("no bf16: 2 Tesla-T4" in note for note in plan.explanation.notes)
    assert "Tesla-T4 has no bf16" in refusal(job(4, precision="bf16"), chain(), cluster([old]))
    assert make_plan(job(4, precision="fp16"), cluster([old]), chain()).stages


def test_a_task_that_cannot_be_merged_gets_one_worker_under_wsp():
    profile = chain(unmergeable="its optimizer keeps the weights")
    plan = make_plan(job(4), CARDS, profile)
    assert len(plan.workers) == 1 and any(profile.unmergeable in note for note in plan.explanation.notes)
    assert profile.unmergeable in refusal(job(4, plan={"workers": 2}), profile, kind=HetPipeError)
    assert len(make_plan(job(4, plan={"workers": 2}, sync={"mode": "synchronous"}), CARDS, profile).workers) == 2


def test_a_card_on_which_the_whole_model_fails_is_no_worker_by_itself():
    profile = chain().model_copy(update={"cards": {"fast": CardProfile(whole_error="no kernel")}})
    assert [len(worker.stages) for worker in make_plan(job(4), cluster([("fast", 8000, 2)]), profile).workers] == [2]
    assert "no kernel" in refusal(job(4), profile, cluster([("fast", 8000, 1)]))
