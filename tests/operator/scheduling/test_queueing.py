from collections import Counter
from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from hetpipe_core.api.status import Holding
from hetpipe_core.gpus import Node
from hetpipe_operator.scheduling.holders import PodUsage, Reservation
from hetpipe_operator.scheduling.queue import AdmissionQueue
from hetpipe_operator.scheduling.sharing import Lender
from hetpipe_operator.scheduling.tickets import Ask, FreeCards, Ticket
from hetpipe_operator.scheduling.usage import Cluster
from tests.operator.models import GPU, node_object

A, B, C = POOLS = tuple((node, GPU) for node in "abc")


def ticket(name, pools=POOLS, priority=0, enough=None):
    return Ticket(("team", name), priority, "2030-01-01T00:00:00Z", pools, enough)


def offers(free, *tickets):
    cards = FreeCards(Counter(free))
    return {ticket.key[1]: cards.offer_to(ticket) for ticket in sorted(tickets, key=lambda ticket: ticket.rank)}


def cluster_with(**held):
    """Three nodes of four cards. The named jobs hold these cards, by pool."""
    cluster = Cluster()
    for node, _ in POOLS:
        cluster.put_node(node, Node.of(node_object(node, gpus=4)))
    for name, cards in held.items():
        holdings = [Holding(node=node, requests={GPU: count}) for (node, _), count in cards.items()]
        cluster.reserve(("team", name), Reservation((name, "1"), holdings))
    return cluster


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


def test_cards_on_their_way_are_not_asked_for_twice_and_only_the_first_in_line_asks():
    full = dict.fromkeys(POOLS, 4)
    queue, lender = AdmissionQueue(cluster_with(big=full)), ("team", "big")
    queue.lend(lender, Lender(0, Counter(full), 1, Counter()))
    first, second = (replace(ticket(name), ask=Ask(1, None)) for name in "ab")
    for one in (first, second):
        queue.enter(one)
    assert (queue.demand(lender).devices, queue.to_wake()) == (6, [lender])
    assert (queue.standing(first.key).coming, queue.standing(second.key).coming) == (6, 0)

    queue.lend(lender, Lender(0, Counter({A: 4, B: 2}), 1, Counter({B: 2, C: 4})))
    assert (queue.demand(lender), queue.standing(first.key).coming) == (None, 6)

    queue.lend(lender, Lender(0, Counter(full), 1, Counter()))
    queue.enter(replace(first, ask=Ask(7, None)))  # more than its share, and it would keep whatever the second got
    assert queue.demand(lender) is None


def test_waiting_jobs_come_before_growth_and_a_job_keeps_nothing_that_it_declined():
    queue = AdmissionQueue(cluster_with())
    small, large = replace(ticket("small"), trains_on=1), replace(ticket("large"), trains_on=2)
    for one in (large, small, ticket("waiting", (A,), priority=-5)):
        queue.enter(one)
    assert (queue.standing(small.key).offer, queue.standing(large.key).offer) == ({B: 4, C: 4}, {})
    queue.enter(replace(small, declined={B: 4, C: 4}))
    assert (queue.to_wake(), queue.standing(large.key).offer) == ([large.key], {B: 4, C: 4})


_TICKETS = st.builds(
    Ticket,
    key=st.tuples(st.just("team"), st.sampled_from("pqrst")),
    priority=st.integers(0, 1),
    created=st.just(""),
    pools=st.sampled_from([(A,), (A, B), POOLS]),
    enough=st.sampled_from([None, 0, 1]),
    ask=st.sampled_from([None, Ask(1, None), Ask(3, 4)]),
    trains_on=st.sampled_from([0, 0, 1]),
)


@given(st.lists(st.tuples(st.booleans(), _TICKETS), max_size=12))
def test_a_standing_does_not_depend_on_how_the_queue_came_about(changes):
    def fresh():
        queue = AdmissionQueue(cluster_with(big={A: 4, B: 3}))
        queue.lend(("team", "big"), Lender(0, Counter({A: 4, B: 3}), 1, Counter()))
        return queue

    def answers(queue):
        return queue.demand(("team", "big")), [queue.standing(key) for key in present]

    used, present = fresh(), {}
    for enters, one in changes:
        present.pop(one.key, None)
        if enters:
            used.enter(one)
            present[one.key] = one
        else:
            used.leave(one.key)
        anew = fresh()
        for each in present.values():
            anew.enter(each)
        assert answers(used) == answers(anew)
