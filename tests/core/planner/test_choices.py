"""What the planner chooses in cases with a plain best answer."""

import pytest

from benchmarks.planner.cases import cluster, job
from hetpipe_core.gpus import Host, local_inventory, read_inventory
from hetpipe_core.planner import Links, load_profile, make_plan
from hetpipe_core.planner.inputs.cards import GPU_TIME_FACTOR, PASS_SECONDS
from hetpipe_core.planner.inputs.problem import LONGEST_WAVE
from tests.core.planner.models import chain, nodes_of, with_hosts, with_layer

PAIR = cluster([("fast", 8000, 1), ("slow", 8000, 1)])


def test_one_card_trains_at_the_speed_of_its_layers():
    plan = make_plan(job(4), cluster([("fast", 8000, 1)]), chain())
    assert plan.samples_per_second == pytest.approx(4 / (4 * 0.24 * GPU_TIME_FACTOR + 2 * PASS_SECONDS))
    assert (plan.in_flight, plan.sync.wave_length, [server.shard for server in plan.servers]) == (1, 1, [[(0, 2**21)]])


def test_cards_that_hold_the_model_work_alone_with_batches_by_speed():
    plan = make_plan(job(10), PAIR, chain())
    assert [(worker.batch_size, len(worker.stages)) for worker in plan.workers] == [(16, 1), (4, 1)]
    equal = make_plan(job(10, plan={"workers": 2, "batchBySpeed": False}), PAIR, chain())
    assert [worker.batch_size for worker in equal.workers] == [10, 10]


def test_a_pipeline_gives_each_card_layers_by_its_speed():
    plan = make_plan(job(4, plan={"stagesPerWorker": 2}), PAIR, chain(layers=10))
    assert {s.product: s.last_layer - s.first_layer + 1 for s in plan.stages} == {"fast": 8, "slow": 2}


def test_a_card_that_would_slow_the_job_is_left_out_unless_devices_min_insists():
    profile = chain(speeds={"fast": 1, "slow": 0.01})
    plan = make_plan(job(4), PAIR, profile)
    assert nodes_of(plan) == ["0"]
    assert "Left out, as they would not speed up the job: 1 slow." in plan.explanation.notes
    assert len(make_plan(job(4, devices={"min": 2}), PAIR, profile).stages) == 2


def test_workers_differ_in_length_when_small_cards_must_share():
    plan = make_plan(job(8), cluster([("fast", 9000, 1), ("fast", 4500, 2)]), chain(weights_mib=100))
    assert nodes_of(plan) == ["0", "11"]


def test_a_heavy_layer_in_the_middle_gets_the_large_card():
    profile = with_layer(chain(layers=5, weights_mib=200), 2, parameter_bytes=1500 * 2**20)
    plan = make_plan(job(2), cluster([("fast", 9000, 1), ("fast", 2700, 2)]), profile)
    assert nodes_of(plan) == ["101"]


def test_recomputing_makes_a_better_plan_fit_and_can_be_forbidden():
    cards, profile = cluster([("fast", 4000, 4)]), chain(stored_mib=1200)
    plan = make_plan(job(1), cards, profile)
    assert [stage.recompute for stage in plan.stages] == [True, True, True, False]
    plain = make_plan(job(1, plan={"recompute": False}), cards, profile)
    assert not any(stage.recompute for stage in plain.stages)
    assert plain.samples_per_second < plan.samples_per_second / 2


def test_a_slower_link_gets_a_longer_wave_up_to_the_limit():
    cards, profile = cluster([("fast", 8000, 1)] * 2), chain(weights_mib=10)
    waves = [
        make_plan(job(4, plan={"workers": 2}), cards, profile, links=Links(between_nodes_gbps=gbps)).sync.wave_length
        for gbps in (100, 0.1, 0.001)
    ]
    assert waves == [2, 10, LONGEST_WAVE]


def test_the_wave_also_hides_an_exchange_half_as_long_again():
    cards, profile, pins = cluster([("fast", 8000, 1)] * 2), chain(weights_mib=10), {"workers": 2}
    plan = make_plan(job(4, plan=pins), cards, profile, links=Links(between_nodes_gbps=0.1))
    same_wave = job(4, plan=pins, sync={"waveLength": plan.sync.wave_length})
    slower = make_plan(same_wave, cards, profile, links=Links(between_nodes_gbps=0.067))
    assert slower.samples_per_second >= 0.99 * plan.samples_per_second


def test_the_manifests_link_speed_outranks_a_measured_one():
    spec = job(4, network={"betweenNodesGbps": 1}, plan={"workers": 2})
    assert make_plan(spec, PAIR, chain(), links=Links(between_nodes_gbps=0.001)) == make_plan(spec, PAIR, chain())


def test_a_node_behind_a_slow_link_is_left_out():
    links = Links(between_nodes_gbps=10, node_gbps={"node-001": 0.0001})
    plan = make_plan(job(4), cluster([("fast", 8000, 1)] * 3), chain(output_bytes=10**6), links=links)
    assert nodes_of(plan) == ["0", "2"]


def test_a_vanishing_link_speed_still_gives_a_finite_prediction():
    spec = job(4, plan={"stagesPerWorker": 2}, network={"betweenNodesGbps": 1e-320})
    assert 0 < make_plan(spec, PAIR, chain()).samples_per_second < 1e-3 + 1e-9


def test_a_short_job_keeps_a_fair_number_of_waves():
    spec = job(4, plan={"workers": 2}, network={"betweenNodesGbps": 0.001})
    assert make_plan(spec, PAIR, chain(samples=512)).sync.wave_length == 4


def test_synchronous_mode_keeps_its_samples_per_step():
    plan = make_plan(job(10, sync={"mode": "synchronous"}, plan={"workers": 2}), PAIR, chain(), samples_per_step=70)
    assert (plan.sync.samples_per_wave, plan.sync.wave_length, plan.explanation.effective_batch) == (70, 4, 70)


def test_local_servers_keep_the_exchange_off_the_network():
    cards, profile = cluster([("fast", 8000, 2)] * 2), chain(weights_mib=10, output_bytes=0)
    pins = {"policy": "equalDistribution"}
    local = make_plan(job(4, plan=pins | {"serverPlacement": "local"}), cards, profile)
    assert local.explanation.cross_node_bytes == 0
    assert {s.node: s.shard for s in local.servers} == {s.node: [s.span] for s in local.stages}
    dealt = make_plan(job(4, plan=pins | {"serverPlacement": "roundRobin"}, sync={"waveLength": 2}), cards, profile)
    assert dealt.explanation.cross_node_bytes == 80 * 2**20 / 4  # half of the weights out and back, for 4 minibatches


def test_server_0_goes_where_the_volume_is_even_without_a_gpu():
    storage = Host(node="storage", cpu_millis=500, ram_mib=4000)
    cards = PAIR.model_copy(update={"hosts": [*PAIR.hosts, storage]})
    first, *others = make_plan(job(10), cards, chain(), coordinator_nodes=["storage"]).servers
    assert (first.node, first.shard, len(others)) == ("storage", [], 2)


def test_a_node_takes_only_the_stages_whose_start_up_fits_its_ram():
    cards = with_hosts(cluster([("fast", 8000, 4)]), ram_mib=16000, cpu_millis=1000)
    plan = make_plan(job(4), cards, chain(startup_mib=4000))
    assert len(plan.stages) == 2
    assert min(process.ram_mib for process in [*plan.stages, *plan.servers]) >= 4000
    assert sum(process.cpu_millis for process in [*plan.stages, *plan.servers]) <= 1000


def test_a_sidecars_requests_count():
    sidecar = {"name": "proxy", "resources": {"requests": {"memory": "3Gi"}}}
    spec = job(4, podTemplate={"spec": {"containers": [sidecar]}})
    assert len(make_plan(spec, cluster([("fast", 8000, 4)], ram_mib=16000), chain()).stages) == 2


def test_extra_headroom_spreads_a_tight_model():
    cards, profile = cluster([("fast", 5000, 2)]), chain(weights_mib=100)
    spec = job(4, plan={"inFlight": 1})
    assert nodes_of(make_plan(spec, cards, profile)) == ["0", "0"]
    assert all(s.memory_mib < 5000 * 0.72 for s in make_plan(spec, cards, profile, extra_headroom=0.2).stages)


def test_overrides_give_cards_their_image():
    plan = make_plan(job(10, devices={"overrides": [{"products": ["SL*"], "image": "old:1"}]}), PAIR, chain())
    assert {stage.product: stage.image for stage in plan.stages} == {"fast": None, "slow": "old:1"}


def test_cpu_pins_may_exceed_the_cores_which_then_set_the_speed():
    spec = job(4, devices={"kind": "cpu"}, plan={"workers": 2, "stagesPerWorker": 2})
    plan = make_plan(spec, with_hosts(local_inventory(), cpu_millis=2000, ram_mib=8000), chain(speeds={"cpu": 1}))
    assert [len(worker.stages) for worker in plan.workers] == [2, 2]
    assert plan.samples_per_second == pytest.approx(2 / 0.24, rel=0.02)


def test_a_cpu_job_does_not_take_a_whole_cluster():
    plan = make_plan(job(4, devices={"kind": "cpu"}), cluster([(None, None, 0)] * 30), chain(speeds={"cpu": 1}))
    assert len(plan.stages) == 8


def test_local_cards_keep_their_device():
    cards = local_inventory(cards=[("cuda:0", "slow", 8000), ("cuda:1", "fast", 8000), ("cuda:2", "fast", 8000)])
    plan = make_plan(job(12), with_hosts(cards, ram_mib=64000), chain())
    assert {stage.resource: stage.product for stage in plan.stages} == {e.resource: e.product for e in cards.gpus}


def test_stages_that_share_a_card_divide_its_memory_and_its_speed():
    def planned(shares):
        spec = job(4, devices={"stagesPerCard": shares}, plan={"workers": 1, "stagesPerWorker": shares})
        return make_plan(spec, with_hosts(local_inventory(spec, [("cuda:0", "fast", 9000)]), ram_mib=64000), chain(9))

    shared = planned(3)
    assert [(stage.resource, stage.forecast.card_mib) for stage in shared.stages] == [("cuda:0", 3000)] * 3
    assert shared.samples_per_second == pytest.approx(planned(1).samples_per_second, rel=0.02)


@pytest.mark.parametrize(
    ("fields", "profile", "why"),
    [
        ({}, chain(), "a pipeline would be no faster"),
        ({"plan": {"stagesPerWorker": 1}}, chain(), "plan.stagesPerWorker is 1"),
        ({"devices": {"max": 1}}, chain(), "only one device for each worker"),
        ({}, chain(layers=1), "only one layer"),
        ({}, chain(layers=1, unsplittable="it has a hook"), "it has a hook"),
    ],
)
def test_a_plan_says_why_the_model_stays_whole_and_what_the_profiler_noticed(fields, profile, why):
    notes = make_plan(job(10, **fields), PAIR, profile.model_copy(update={"notices": ["Noticed."]})).explanation.notes
    assert notes[0] == "Noticed." and why in notes[1]


def test_the_named_policies_group_the_papers_cluster_as_the_paper_does(shared):
    cards = read_inventory(shared / "nodes" / "four-types.yaml")
    profile = load_profile(shared / "profiles" / "layers" / "vgg16.json")
    for policy, workers in {
        "nodePartition": ["aaaa", "bbbb", "cccc", "dddd"],
        "equalDistribution": ["abcd"] * 4,
        "hybridDistribution": ["aadd", "aadd", "bbcc", "bbcc"],
    }.items():
        plan = make_plan(job(32, plan={"policy": policy}), cards, profile)
        assert sorted("".join(sorted(nodes)) for nodes in nodes_of(plan)) == workers
