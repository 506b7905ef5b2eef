from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from hetpipe_core.api.status import Holding
from hetpipe_core.gpus import Node
from hetpipe_operator.scheduling.queue import AdmissionQueue, Ticket, deal
from hetpipe_operator.scheduling.usage import Cluster, PodUsage, Reservation
from tests.operator.models import GPU, node_object

A, B, C = POOLS = tuple((node, GPU) for node in "abc")


def ticket(name, pools=POOLS, priority=0, enough=None):
    return Ticket(("team", name), priority, "2030-01-01T00:00:00Z", pools, enough)


def offers(free, *tickets):
    return {key[1]: offer for key, offer in deal(tickets, Counter(free))}


def test_a_waiting_job_keeps_only_the_cards_that_it_can_use():
    assert offers({A: 1, B: 2}, ticket("a", (A,)), ticket("b")) == {"a": {A: 1}, "b": {B: 2}}


def test_a_job_that_needs_few_leaves_the_smaller_cards_to_the_next():
    assert offers({A: 2, B: 2}, ticket("a", enough=3), ticket("b")) == {"a": {A: 2, B: 2}, "b": {B: 1}}


@given(
    st.dictionaries(st.sampled_from(POOLS), st.integers(-1, 4)),
    st.lists(st.tuples(st.sets(st.sampled_from(POOLS)), st.integers(0, 2)), max_size=6),
)
def test_each_free_card_is_offered_to_the_first_job_that_can_use_it_and_no_other(free, wishes):
    tickets = [ticket(str(age), tuple(sorted(pools)), priority) for age, (pools, priority) in enumerate(wishes)]
    dealt = offers(free, *tickets)
    for pool in POOLS:
        wanting = sorted((-t.priority, t.key[1]) for t in tickets if pool in t.pools)
        expected = {wanting[0][1]: free[pool]} if wanting and free.get(pool, 0) > 0 else {}
        assert {name: offer[pool] for name, offer in dealt.items() if pool in offer} == expected


def test_a_reservation_stands_in_for_its_own_pods_but_not_for_others():
    cluster = Cluster()
    cluster.put_node("a", Node.of(node_object("a", gpus=4)))
    cluster.reserve(("team", "job"), Reservation(("uid", "2"), [Holding(node="a", requests={GPU: 2})]))
    assert cluster.free_devices()[A] == 2
    cluster.put_tenant("team/own", PodUsage("team", "a", {GPU: 1}, job="job", attempt=("uid", "2")))
    assert cluster.free_devices()[A] == 2
    cluster.put_tenant("team/old", PodUsage("team", "a", {GPU: 1}, job="job", attempt=("uid", "1")))
    cluster.put_tenant("other/alike", PodUsage("other", "a", {GPU: 1}, job="job", attempt=("uid", "2")))
    assert cluster.free_devices()[A] == 0
    cluster.reserve(("team", "job"), None)
    assert cluster.free_devices()[A] == 1


def test_only_jobs_whose_offer_changed_are_woken():
    cluster = Cluster()
    line = AdmissionQueue(cluster)
    for name in "ab":
        line.enter(ticket(name))
        assert line.offer(("team", name)) == {}
    cluster.put_node("a", Node.of(node_object("a")))
    assert (line.to_wake(), line.to_wake()) == ([("team", "a")], [])
    line.leave(("team", "a"))
    assert line.to_wake() == [("team", "b")]


def test_jobs_take_turns_to_plan_but_a_slow_plan_stalls_nobody(monkeypatch):
    line, (first, second, third) = AdmissionQueue(Cluster()), (("team", name) for name in "abc")
    for name in "abc":
        line.enter(ticket(name))
    assert (line.take_turn(first), line.take_turn(second), line.to_wake()) == (True, False, [])
    line.visited(first)
    assert line.to_wake() == [second]

    monkeypatch.setattr("hetpipe_operator.scheduling.queue.TURN_SECONDS", 0)
    assert line.take_turn(second)
    assert line.take_turn(third)
