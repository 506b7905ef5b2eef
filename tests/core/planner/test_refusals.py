import re

import pytest

from benchmarks.planner.cases import cluster, job
from hetpipe_core.errors import HetPipeError
from hetpipe_core.planner import NoPlanError, make_plan
from tests.core.planner.models import MIB, chain, with_layer

CARDS = cluster([("fast", 8000, 1), ("slow", 4000, 2)])


def refusal(spec, profile, cards=CARDS, kind=NoPlanError, **conditions):
    with pytest.raises(HetPipeError) as caught:
        make_plan(spec, cards, profile, **conditions)
    assert type(caught.value) is kind
    return str(caught.value)


def test_a_layer_that_fits_no_card_is_named_with_a_batch_size_that_works():
    profile = with_layer(chain(), 3, stored_bytes=1000 * MIB)
    message = refusal(job(16), profile)
    assert "layer 3 (block3) needs 16,005 MiB" in message and "(fast) has 8,000 MiB" in message
    advised = int(re.search(r"a batchSize of (\d+) or less", message)[1])
    assert make_plan(job(advised), CARDS, profile).stages
    assert "layer 3" in refusal(job(advised + 1), profile)


def test_a_model_that_is_too_large_in_all_gives_both_totals():
    message = refusal(job(1, devices={"max": 2}), chain(weights_mib=400))
    assert "needs at least 12,800 MiB in all, and they have 10,028 MiB" in message
    assert "a higher devices.max" in message


def test_too_few_cards_says_why_the_others_are_not_free():
    held = CARDS.gpus[1].model_copy(update={"free": 0, "reason": "the node is cordoned"})
    message = refusal(job(1, plan={"workers": 2}), chain(), CARDS.model_copy(update={"gpus": [CARDS.gpus[0], held]}))
    assert "needs 2 devices (by plan.workers), but 1 is free (node-001: the node is cordoned)" in message


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"plan": {"stagesPerWorker": 9}}, "at most 8"),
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
