from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from hetpipe_core.api.status import Holding
from hetpipe_core.gpus import Node
from hetpipe_operator.scheduling.holders import PodUsage, Reservation
from hetpipe_operator.scheduling.queue import AdmissionQueue
from hetpipe_operator.scheduling.tickets import Ticket, divide
from hetpipe_operator.scheduling.usage import Cluster
from tests.operator.models import GPU, node_object

A, B, C = POOLS = tuple((node, GPU) for node in "abc")


def ticket(name, pools=POOLS, priority=0, enough=None):
    return Ticket(("team", name), priority, "2030-01-01T00:00:00Z", pools, enough)


def offers(free, *tickets):
    return {ticket.key[1]: offer for ticket, offer in divide(tickets, Counter(free))}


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
    offered = offers(free, *tickets)
    for pool in POOLS:
        wanting = sorted((-t.priority, t.key[1]) for t in tickets if pool in t.pools)
        expected = {wanting[0][1]: free[pool]} if wanting and free.get(pool, 0) > 0 else {}
        assert {name: offer[pool] for name, offer in offered.items() if pool in offer} == expected


def test_a_reservation_stands_in_for_its_own_pods_but_not_for_others():
    cluster = Cluster()
    cluster.put_node("a", Node.of(node_object("a", gpus=4)))
    cluster.reserve(("team", "job"), Reservation(("uid", "2"), [Holding(node="a", requests={GPU: 2})]))
    assert cluster.free_devices()[A] == 2
    cluster.put_pod("team/own", PodUsage("team", "a", {GPU: 1}, job="job", attempt=("uid", "2")))
    assert cluster.free_devices()[A] == 2
    cluster.put_pod("team/old", PodUsage("team", "a", {GPU: 1}, job="job", attempt=("uid", "1")))
    cluster.put_pod("other/alike", PodUsage("other", "a", {GPU: 1}, job="job", attempt=("uid", "2")))
    assert cluster.free_devices()[A] == 0
    cluster.reserve(("team", "job"), None)
    assert cluster.free_devices()[A] == 1


def test_only_jobs_whose_offer_changed_are_woken():
    cluster = Cluster()
    queue = AdmissionQueue(cluster)
    for name in "ab":
        queue.enter(ticket(name))
        assert queue.standing(("team", name)).offer == {}
    cluster.put_node("a", Node.of(node_object("a")))
    assert (queue.to_wake(), queue.to_wake()) == ([("team", "a")], [])
    queue.leave(("team", "a"))
    assert queue.to_wake() == [("team", "b")]


def test_jobs_take_turns_to_plan_but_a_slow_plan_stalls_nobody(monkeypatch):
    queue, (first, second, third) = AdmissionQueue(Cluster()), (("team", name) for name in "abc")
    for name in "abc":
        queue.enter(ticket(name))
    assert (queue.take_turn(first), queue.take_turn(second), queue.to_wake()) == (True, False, [])
    queue.reconciled(first)
    assert queue.to_wake() == [second]

    monkeypatch.setattr("hetpipe_operator.scheduling.queue.TURN_SECONDS", 0)
    assert queue.take_turn(second)
    assert queue.take_turn(third)


def test_after_a_restart_the_head_of_the_queue_does_not_wait_for_its_tail():
    queue, (first, second, third) = AdmissionQueue(Cluster()), map(ticket, "abc")
    queue.expect({one.key: one.rank for one in (first, second, third)})
    queue.enter(second)
    assert (queue.standing(second.key), queue.to_wake()) == (None, [])
    queue.enter(first)
    assert queue.standing(first.key).place == "1"
    assert queue.to_wake() == [second.key]


def test_a_start_changes_the_place_of_few_jobs_and_only_of_those_that_want_the_same_cards():
    queue = AdmissionQueue(Cluster())
    tickets = [ticket(f"{index:03d}", (A,)) for index in range(120)] + [ticket("other", (B,))]
    for one in tickets:
        queue.enter(one)
    places = [queue.standing(one.key).place for one in tickets]
    assert (places[0], places[9], places[10], places[119], places[120]) == ("1", "10", "10+", "100+", "1")
    queue.leave(tickets[0].key)
    assert len(queue.to_wake()) == 13
