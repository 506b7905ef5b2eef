"""What the policy does in cases with a plain best answer, and what holds through any run of events."""

import random

import pytest

from benchmarks.planner.cases import cluster, job, small_case
from hetpipe_core.elastic import CardId, ends_attempt, least_devices, usable
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import process_names
from hetpipe_core.gpus import local_inventory
from hetpipe_core.planner.inputs.budget import Budget
from tests.core.elastic.world import World, cards, without
from tests.core.planner.models import chain
from tests.core.planner.test_properties import pinned_case

SEEDS = 6
FOUR = cluster([("fast", 8000, 1)] * 4)
PAIRS = {"workers": 2, "stagesPerWorker": 2}


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    """These jobs are planned hundreds of times, and are small enough for a twentieth of the search."""
    full = Budget.__init__
    monkeypatch.setattr(Budget, "__init__", lambda self, devices, share=1.0: full(self, devices, share / 20))


def ends(world):
    return ends_attempt(world.plan, world.situation().membership, world.ended)


def test_a_job_that_nothing_happens_to_is_left_alone():
    world = World(job(8), FOUR, chain())
    assert world.run(10_000).action == "keep" and not world.changes


@pytest.mark.parametrize("devices", [{"kind": "gpu"}, {"kind": "emulated"}, {"kind": "cpu"}, {"min": 4, "max": 4}])
def test_a_lost_worker_comes_back_at_once_under_a_new_number(devices):
    spec = job(8, plan={"workers": 4, "stagesPerWorker": 1}, devices=devices)
    world = World(spec, local_inventory() if devices.get("kind") == "cpu" else FOUR, chain())
    world.lose("stage-1-0")
    roster = world.step().roster
    assert list(roster.plan.workers_by_number) == [0, 2, 3, 4] and cards(roster.plan) == cards(world.first)
    assert (roster.revision, roster.lost, roster.seen) == (1, ["stage-1-0"], 1)
    world.run(10_000)
    assert len(world.changes) == 1


def test_without_a_profile_members_only_leave_and_the_cards_are_used_once_it_is_there():
    world = World(job(8), FOUR, chain())
    profile, world.profile = world.profile, None
    world.lose("stage-1-0")
    world.run(100)
    assert list(world.plan.workers_by_number) == [0, 2, 3]
    world.profile = profile
    world.run(6)
    assert cards(world.plan) == cards(world.first)


def test_a_server_that_was_dropped_without_a_profile_is_started_again():
    world = World(job(8), FOUR, chain())
    profile, world.profile = world.profile, None
    world.lose("server-1")
    world.step()
    world.profile = profile
    world.run(10_000)
    assert sorted(world.plan.servers_by_number) == [0, 2, 3, 4] and len(world.changes) == 2


def test_a_lost_nodes_partner_card_goes_on_alone_and_the_node_is_used_again():
    world = World(job(8, plan={"inFlight": 2}), cluster([("fast", 8000, 2), ("fast", 8000, 1)]), chain())
    inventory = world.inventory
    node = next(server.node for server in world.plan.servers[1:])
    world.lose_node(node)
    world.run(100)
    assert node not in cards(world.plan) and len(world.plan.servers) == 1
    world.inventory = inventory
    world.run(6)
    assert cards(world.plan) == cards(world.first) and list(world.plan.servers_by_number) == [0, 2]


def test_a_card_that_keeps_failing_is_left_out_for_ever_longer():
    world = World(job(8), FOUR, chain())
    node, pauses = world.plan.workers[3].stages[0].node, []
    for _ in range(5):
        world.lose(process_names(world.plan)[-1])
        began = world.now
        world.step()
        assert usable(FOUR, world.state, world.now).free == len(world.plan.stages)
        while node not in cards(world.plan):
            world.run(5)
        pauses.append(round(world.now - began, -1))
    assert pauses == [0, 0, 40, 70, 130]


def test_failures_far_apart_or_on_different_cards_of_a_node_leave_nothing_out():
    world = World(job(8), cluster([("fast", 8000, 4)]), chain())
    for place in [1, 1, 1, 1]:  # the oldest worker each time
        world.lose(process_names(world.plan)[place])
        world.step()
    for _ in range(5):
        world.run(130)
        world.lose(process_names(world.plan)[-1])
        assert len(world.step().roster.plan.stages) == 4


def test_the_jobs_own_faults_server_0_and_the_last_worker_end_the_attempt():
    for losses in [[("stage-0-0", "UserCode")], [("server-0", "Crashed")], [(f"stage-{n}-0",) for n in range(4)]]:
        world = World(job(8), FOUR, chain())
        assert not ends(world)
        for loss in losses:
            world.lose(*loss)
        assert ends(world) and world.step().action == "keep"


def test_it_grows_to_devices_max_once_the_cards_have_settled():
    world = World(job(8, devices={"max": 3}), FOUR, chain(), without(FOUR, "node-002", "node-003"))
    world.run(1000)
    assert [(round(time), action) for time, action in world.changes] == [(5, "roster")]
    assert len(world.plan.stages) == len(world.plan.servers) == 3


def test_a_card_that_adds_nothing_is_not_taken():
    inventory = cluster([("fast", 8000, 2), ("slow", 8000, 1)])
    world = World(job(8), inventory, chain(speeds={"fast": 1, "slow": 0.01}), without(inventory, "node-001"))
    world.run(1000)
    assert not world.changes


def test_a_lone_pipeline_restarts_for_a_much_faster_plan_unless_it_is_nearly_done_or_cannot():
    inventory = cluster([("fast", 8000, 1), ("fast", 8000, 1), ("fast", 8000, 1)])
    for told, expected in [({}, ["restart"]), ({"seconds_left": 100}, []), ({"may_restart": False}, [])]:
        world = World(job(8, plan={"workers": 1}), inventory, chain(layers=12), without(inventory, "node-002"))
        world.told = told
        world.run(10_000)
        assert [action for _, action in world.changes] == expected
        assert all(time >= 120 for time, _ in world.changes) and len(world.plan.stages) == 2 + len(expected)


def test_a_slow_card_gets_fewer_layers_and_later_another_chance():
    world = World(job(8, plan=PAIRS), FOUR, chain(layers=12))
    node = world.plan.workers[1].stages[0].node
    world.slowdowns = {"stage-1-0": 5.0}
    world.run(19)
    assert not world.changes
    world.run(100)

    def layers():
        return next(stage.last_layer - stage.first_layer + 1 for stage in world.plan.stages if stage.node == node)

    assert list(world.plan.workers_by_number) == [0, 2] and layers() == 2
    assert any(note.reason == "SlowCard" and node in note.message for note in world.notes)
    world.run(10_000)
    assert layers() == 6 and len(world.changes) == 2


def test_a_slow_card_that_cannot_be_told_from_its_neighbours_makes_way_for_a_spare_one():
    world = World(job(8, plan=PAIRS), cluster([("fast", 8000, 5)]), chain(layers=12))
    world.slowdowns = {"stage-1-0": 5.0}
    world.run(100)
    assert [[stage.last_layer for stage in worker.stages] for worker in world.plan.workers] == [[5, 11], [5, 11]]
    assert list(world.plan.workers_by_number) == [0, 2] and usable(world.inventory, world.state, 100).free == 4


def test_a_short_slowdown_changes_nothing():
    world = World(job(8, plan=PAIRS), FOUR, chain(layers=12))
    for _ in range(10):
        for world.slowdowns in ({"stage-1-0": 5.0}, {}):
            world.run(15)
    assert not world.changes


@pytest.mark.parametrize(
    ("wanted", "given"), [(None, "node-001"), ({CardId("node-000", "nvidia.com/gpu")}, "node-000")]
)
@pytest.mark.parametrize("has_profile", [True, False])
def test_it_gives_back_the_cheapest_of_the_wanted_cards_at_once(wanted, given, has_profile):
    world = World(job(8), cluster([("fast", 8000, 2), ("slow", 8000, 2)]), chain())
    world.told, world.profile = {"target": 2, "wanted": wanted}, world.profile if has_profile else None
    assert cards(world.first) - cards(world.step().roster.plan) == {given: 2}


def test_a_lone_pipeline_shrinks_by_a_restart_to_no_less_than_its_model_needs():
    world = World(job(2, plan={"workers": 1}), FOUR, chain(weights_mib=400))
    assert len(world.plan.stages) == 4
    least = least_devices(world.situation())
    assert 1 < least < 4
    world.told = {"target": least - 1}
    assert world.step().action == "keep"
    world.told = {"target": least}
    assert world.step().action == "restart" and len(world.plan.stages) == least


def test_below_devices_min_it_waits_until_a_card_returns():
    world = World(job(8, devices={"min": 4}), FOUR, chain())
    world.lose_node(world.plan.servers[1].node)
    assert world.run(1000).action == "wait" and len(world.plan.stages) == 3
    world.inventory = FOUR
    assert world.run(10).action == "keep" and len(world.plan.stages) == 4


def test_an_emulated_card_keeps_its_pace_when_the_fastest_has_gone():
    inventory = cluster([("Tesla-T4", 15000, 2), ("NVIDIA-A100-SXM4-40GB", 40000, 1)])
    spec = job(64, devices={"kind": "emulated"}, plan={"workers": 3})
    world = World(spec, inventory, chain(speeds={"cpu": 1}))
    world.inventory = without(inventory, "node-001")
    paces = {stage.product: stage.slowdown for stage in world.plan.stages}
    for name, stage in world.situation().stages.items():
        if name != "stage-0-0" or stage.node == "node-001":
            world.lose(name)
    world.step()
    assert [stage.slowdown for stage in world.plan.stages] == [paces["Tesla-T4"]] * 2


def strike(world, draw, whole):
    event = draw.choice(["process", "process", "node", "return", "slow", "target"])
    if event == "process":
        reason, cause = draw.choice([("Crashed", "lost"), ("Stopped", "stopped"), ("Stopped", "slow")])
        world.lose(draw.choice(process_names(world.plan)[1:]), reason, cause)
    elif event == "node":
        world.lose_node(draw.choice(whole.hosts).node)
    elif event == "return":
        world.inventory = whole
    elif event == "slow":
        world.slowdowns = {draw.choice(list(world.situation().stages)): draw.choice([2.0, 5.0, 50.0])}
    else:
        world.told = {"target": draw.choice([None, 1, 2, 3])}
    if ends(world):
        world.inventory = whole
        world.begin(world.plan)


@pytest.mark.parametrize("case", [small_case, pinned_case])
def test_rosters_are_sound_through_any_events_and_then_the_job_comes_to_rest(case):
    rosters = 0
    for seed in range(SEEDS):
        spec, inventory, profile = case(seed)
        try:
            world = World(spec, inventory, profile)
        except HetPipeError:
            continue
        draw = random.Random(seed)
        for _ in range(6):
            strike(world, draw, inventory)
            world.run(draw.choice([0, 10, 200]))
        world.inventory, world.told, world.slowdowns = inventory, {}, {}
        world.run(8000)
        rosters += len(world.changes)
        world.changes.clear()
        assert world.run(1000).action == "keep" and not world.changes, seed
        assert not world.state.troubles
        assert world.plan.samples_per_second > 0.75 * World(spec, inventory, profile).plan.samples_per_second, seed
    assert rosters > SEEDS / 2
