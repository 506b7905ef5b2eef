"""The planner's model of the exchange, and what it chooses and requests because of it."""

from collections import Counter

import pytest

from benchmarks.planner.cases import cluster, job
from hetpipe.reporting.timetable import timing_of
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.attempt import server_name, stage_ids
from hetpipe_core.formats.profile import CardProfile, PushProfile
from hetpipe_core.planner import make_plan
from hetpipe_core.planner.cost.exchange import fragments_of
from hetpipe_core.planner.cost.simulator import due_minibatches, finish_times, simulate
from hetpipe_core.planner.inputs.pushes import SERVER_COST
from hetpipe_core.wsp.merge import reshaping_bytes, reshaping_flops
from hetpipe_core.wsp.routes import chunks, wire_bytes
from hetpipe_core.wsp.rules import Rules
from tests.core.planner.models import MIB, chain, nodes_of, with_hosts, with_layer

PLAIN = {"merge": "average", "compression": "none"}
TWO_NODES = cluster([("fast", 8000, 1)] * 2)
TWO_WORKERS = {"workers": 2, "stagesPerWorker": 1}


@pytest.mark.parametrize(
    ("stages", "parts", "wave", "distance"),
    [(1, 1, 1, 0), (1, 1, 4, 0), (1, 4, 2, 0), (2, 1, 2, 0), (2, 1, 3, 1), (2, 4, 2, 0), (2, 1, 20, 0)],
)
@pytest.mark.parametrize("merge", ["average", "sum"])
def test_the_stall_at_the_clock_matches_a_simulation(stages, parts, wave, distance, merge):
    spec = job(
        4,
        plan={"workers": 2, "stagesPerWorker": stages, "policy": "nodePartition", "microbatches": parts},
        sync=PLAIN | {"waveLength": wave, "clockDistance": distance, "merge": merge},
        network={"betweenNodesGbps": 0.2},
    )
    plan = make_plan(spec, cluster([("fast", 8000, stages)] * 2), chain(weights_mib=10))
    exchange, fragments = plan.explanation.exchange_seconds, fragments_of(plan.sync, plan.trainable_values, 2).number
    passes = simulate(timing_of(plan.workers[0]), Rules.of(plan), 30 * wave, exchange / fragments, exchange, fragments)
    ends = finish_times(passes)[parts - 1 :: parts]
    assert (ends[25 * wave - 1] - ends[5 * wave - 1]) / 20 == pytest.approx(plan.explanation.wave_seconds, rel=0.04)


@pytest.mark.parametrize("compression", ["none", "int4"])
@pytest.mark.parametrize("wave", [2, 5, 12])
def test_fragments_fall_due_as_in_the_runtimes_routes(compression, wave):
    spec = job(4, plan=TWO_WORKERS, sync=PLAIN | {"waveLength": wave, "compression": compression})
    plan = make_plan(spec, TWO_NODES, chain())
    fragments = fragments_of(plan.sync, plan.trainable_values, len(plan.servers))
    assert due_minibatches(wave, fragments.number) == {chunk.due for chunk in chunks(plan)}


@pytest.mark.parametrize("rule", [PLAIN, PLAIN | {"merge": "sum"}, {"merge": "isotropic", "compression": "int4"}])
@pytest.mark.parametrize("placement", ["local", "roundRobin"])
def test_the_bytes_across_nodes_are_those_of_the_runtimes_routes(rule, placement):
    spec = job(4, plan={"workers": 3, "stagesPerWorker": 2, "serverPlacement": placement}, sync=rule)
    plan = make_plan(spec, cluster([("fast", 8000, 3), ("slow", 8000, 2), ("fast", 8000, 1)]), chain(output_bytes=0))
    node = {str(name): stage.node for name, stage in zip(stage_ids(plan), plan.stages, strict=True)}
    node |= {server_name(index): server.node for index, server in enumerate(plan.servers)}
    sent = Counter()
    for chunk in chunks(plan):
        for source, target in chunk.pushes_to.items():
            sent[node[source] != node[target]] += 2 * wire_bytes(plan.sync, 4) * (chunk.stop - chunk.start)
    assert plan.explanation.cross_node_bytes == pytest.approx(sent[True] / 3 / plan.sync.wave_length, rel=1e-4)


def test_the_bytes_that_compression_saves_go_into_a_shorter_wave():
    def planned(compression):
        sync = PLAIN | {"compression": compression}
        spec = job(4, plan=TWO_WORKERS, sync=sync, network={"betweenNodesGbps": 0.05})
        return make_plan(spec, TWO_NODES, chain(weights_mib=10))

    plans = [planned(compression) for compression in ("none", "int8", "int4")]
    whole, halved, quartered = (plan.sync.wave_length for plan in plans)
    assert whole > 3 * halved and halved > quartered
    assert [plan.format_version for plan in plans] == [1, 2, 2]
    assert plans[2].stages[0].ram_mib > plans[0].stages[0].ram_mib + 2 * 80


def of_matrices(rows, columns, reshaping_seconds):
    """A layer is one matrix, and reshaping all eight takes this long."""
    flop_seconds = reshaping_seconds / (8 * reshaping_flops(rows, columns, half=False))
    pushes = PushProfile(**dict.fromkeys(PushProfile.model_fields, 0) | {"reshape_flop_seconds": flop_seconds})
    profile = chain().model_copy(update={"cards": {"fast": CardProfile(optimizer_seconds=0, pushes=pushes)}})
    sizes = {"parameter_bytes": 4 * rows * columns, "trainable_values": rows * columns}
    for layer in range(8):
        profile = with_layer(profile, layer, trainable_shapes=[[rows, columns]], **sizes)
    return profile


def test_reshaping_takes_its_measured_time_once_a_wave():
    def wave_seconds(merge):
        spec = job(4, plan=TWO_WORKERS, sync=PLAIN | {"merge": merge, "waveLength": 4})
        return make_plan(spec, TWO_NODES, of_matrices(256, 1024, 0.5)).explanation.wave_seconds

    assert wave_seconds("isotropic") - wave_seconds("average") == pytest.approx(0.5, rel=1e-3)


def test_dear_reshaping_lengthens_the_wave_but_not_to_the_limit():
    spec = job(4, plan=TWO_WORKERS, sync=PLAIN | {"merge": "isotropic"})
    cheap, dear = (make_plan(spec, TWO_NODES, of_matrices(256, 1024, seconds)) for seconds in (0.01, 1))
    assert cheap.sync.wave_length <= 2 and 2 < dear.sync.wave_length < 16


def test_a_stage_has_room_to_reshape_its_largest_matrix():
    rows, columns = 4096, 14336
    one_matrix = with_layer(chain(), 0, parameter_bytes=4 * rows * columns, trainable_values=rows * columns)
    profile = with_layer(one_matrix, 0, trainable_shapes=[[rows, columns]]).model_copy(update={"optimizer_copies": 0})
    plain, reshaping = (
        make_plan(job(4, plan=TWO_WORKERS, sync=PLAIN | {"merge": merge}), TWO_NODES, profile).stages[0]
        for merge in ("average", "isotropic")
    )
    assert (reshaping.memory_mib - plain.memory_mib) * MIB >= reshaping_bytes(rows, columns, rows * columns)


def test_fused_experts_take_as_long_to_reshape_as_the_same_matrices_apart():
    def wave_seconds(shapes):
        profile = of_matrices(1024, 256, reshaping_seconds=4)
        for layer in range(8):
            profile = with_layer(profile, layer, trainable_shapes=shapes)
        plan = make_plan(
            job(4, plan=TWO_WORKERS, sync=PLAIN | {"merge": "isotropic", "waveLength": 1}), TWO_NODES, profile
        )
        return plan.sync.samples_per_wave / plan.samples_per_second

    assert wave_seconds([[4, 256, 256]]) == pytest.approx(wave_seconds([[256, 256]] * 4), rel=0.02)


def test_shapes_that_are_not_the_layers_weights_are_refused():
    with pytest.raises(HetPipeError, match=r"layers\.0\.trainable_shapes"):
        make_plan(job(4), TWO_NODES, with_layer(chain(), 0, trainable_values=6, trainable_shapes=[[2, 2]]))


@pytest.mark.parametrize("sync", [{"merge": "isotropic"}, {"compression": "int8"}])
def test_an_image_of_release_1_is_refused_the_new_rules_by_name(sync):
    with pytest.raises(HetPipeError, match=f"sync.{next(iter(sync))}"):
        make_plan(job(4, sync=sync), TWO_NODES, chain(), plan_version=1)


def test_a_busy_server_requests_the_cores_that_it_needs_and_is_the_limit_without_them():
    spec = job(1, plan={"workers": 8, "stagesPerWorker": 1}, sync=PLAIN | {"waveLength": 2})
    cards, profile = cluster([("fast", 80000, 8)]), chain(weights_mib=100)
    plan = make_plan(spec, cards, profile)
    cpu_seconds = 8 * plan.trainable_values * SERVER_COST.value_seconds
    assert plan.servers[0].cpu_millis / 1000 > cpu_seconds / plan.explanation.wave_seconds > 1
    starved = make_plan(spec, with_hosts(cards, cpu_millis=9000), profile)
    assert starved.explanation.wave_seconds >= cpu_seconds
    assert starved.explanation.bottleneck == "the CPU of the server on node-000"


def test_server_0_of_a_lone_worker_has_room_for_all_weights_only_if_the_job_may_grow():
    one_free = TWO_NODES.model_copy(
        update={"gpus": [TWO_NODES.gpus[0], TWO_NODES.gpus[1].model_copy(update={"free": 0})]}
    )
    growing, capped = (
        make_plan(job(4, devices=devices), one_free, chain(weights_mib=50)).servers[0] for devices in ({}, {"max": 1})
    )
    assert growing.ram_mib > capped.ram_mib + 3 * 400 and growing.cpu_millis > capped.cpu_millis


def test_a_server_has_room_for_a_lost_servers_shard():
    plan = make_plan(job(4, plan=TWO_WORKERS, sync=PLAIN), TWO_NODES, chain(weights_mib=100))
    assert min(server.ram_mib for server in plan.servers) > 3 * 800


@pytest.mark.parametrize(("cut_seconds", "workers"), [(1e-4, ["00", "00"]), (0.05, ["0"] * 4), (0, ["0"] * 4)])
def test_fewer_and_deeper_workers_win_a_tie_if_the_cost_of_a_cut_is_known(cut_seconds, workers):
    profile = chain().model_copy(update={"cards": {"fast": CardProfile(optimizer_seconds=0, cut_seconds=cut_seconds)}})
    assert nodes_of(make_plan(job(4, sync=PLAIN), cluster([("fast", 8000, 4)]), profile)) == workers
