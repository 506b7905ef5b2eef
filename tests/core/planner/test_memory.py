"""What stages and servers are planned to need, and the route of tied weights."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planner.cases import cluster, job
from hetpipe_core.formats.profile import CardProfile, Layer, Tie
from hetpipe_core.gpus import local_inventory
from hetpipe_core.planner import NoPlanError, make_plan
from hetpipe_core.planner.inputs.cards import CONTEXT_MIB
from hetpipe_core.planner.inputs.problem import Problem
from hetpipe_core.planner.inputs.ram import RAM_MARGIN
from hetpipe_core.planner.inputs.sizes import Sizes
from tests.core.planner.models import MIB, chain, with_hosts, with_layer

ONE, TWO = cluster([("fast", 8000, 1)]), cluster([("fast", 8000, 2)])


def tensors(plan):
    return [stage.memory_mib - CONTEXT_MIB for stage in plan.stages]


@pytest.mark.parametrize(
    ("fields", "first", "last"),
    [
        ({}, 800 + 100 + 2 * 20 + 2, 400 + 100 + 3 * 2),
        ({"precision": "bf16"}, 800 + 3 * 50 + 100 + 2 * 20 + 2, 400 + 50 + 100 + 3 * 2),
        ({"ema": 0.9}, 900 + 100 + 2 * 20 + 2, 500 + 100 + 3 * 2),
        ({"sync": {"mode": "synchronous"}}, 400 + 100, 400 + 100),
    ],
)
def test_the_optimizers_temporary_tensors_meet_only_the_activations_that_outlast_a_step(fields, first, last):
    spec = job(2, plan={"workers": 1, "stagesPerWorker": 2, "inFlight": 3}, **fields)
    profile = chain(layers=2, weights_mib=100, stored_mib=10, output_bytes=MIB)
    assert tensors(make_plan(spec, TWO, profile)) == [first, last]


def test_a_layers_peak_counts_on_top_of_what_earlier_layers_store():
    profile = chain(layers=4, weights_mib=0, stored_mib=10, output_bytes=0)
    for layer, mib in [(0, 8 * 100), (3, 8 * 130)]:
        assert tensors(make_plan(job(8), ONE, with_layer(profile, layer, peak_bytes=100 * MIB))) == [mib]


def test_microbatches_share_autocasts_copy_of_trainable_weights_but_not_of_frozen_ones():
    spec = job(2, precision="bf16", plan={"stagesPerWorker": 2, "microbatches": 2})
    profile = chain(layers=2, weights_mib=100, output_bytes=0)
    casts = dict.fromkeys(("stored_bytes", "peak_bytes", "fixed_stored_bytes", "fixed_peak_bytes"), 50 * MIB)
    assert tensors(make_plan(spec, TWO, with_layer(profile, 0, **casts)))[0] == 400 + 50
    assert tensors(make_plan(spec, TWO, with_layer(profile, 0, trainable_values=0, **casts)))[0] == 100 + 2 * 50


def test_a_card_has_only_the_memory_that_was_found_free():
    profile = chain(weights_mib=100)
    assert make_plan(job(1), ONE, profile).stages
    with pytest.raises(NoPlanError, match="a stage may use 3,680 MiB"):
        make_plan(job(1), ONE, profile.model_copy(update={"cards": {"fast": CardProfile(free_mib=4000)}}))


def test_weights_that_stay_in_their_file_cost_a_cpu_stage_nothing():
    frozen = {"parameter_bytes": 32_000 * MIB, "trainable_values": 0, "source_bytes": 32_000 * MIB}
    profile = with_layer(chain(speeds={"cpu": 1}, startup_mib=400), 0, **frozen)
    spec, machine = job(1, devices={"kind": "cpu", "max": 1}), with_hosts(local_inventory(), ram_mib=4000)
    plan = make_plan(spec, machine, with_layer(profile, 0, mapped_bytes=32_000 * MIB))
    assert max(process.ram_mib for process in [*plan.stages, *plan.servers]) < 1000
    with pytest.raises(NoPlanError):
        make_plan(spec, machine, profile)


def test_a_card_that_shares_its_nodes_ram_counts_against_it():
    def ram(product):
        return make_plan(job(1), cluster([(product, 100_000, 1)]), chain(weights_mib=100)).stages[0].ram_mib

    assert ram("NVIDIA-GB10") - ram("NVIDIA-H200") == pytest.approx(RAM_MARGIN * 5 * 800, abs=1)


@pytest.mark.parametrize(("wave", "extra"), [(2, 3 * 800), (1, 0)])
def test_only_workers_that_save_checkpoints_need_the_ram_for_a_snapshot(wave, extra):
    spec = job(1, plan={"workers": 2}, sync={"waveLength": wave})
    first, second = make_plan(spec, TWO, chain(weights_mib=100)).stages
    assert first.ram_mib - second.ram_mib == pytest.approx(extra, abs=1)


def test_each_tracker_adds_to_server_0():
    plain, tracked = (make_plan(job(1, **more), ONE, chain()).servers[0] for more in ({}, {"report": ["mlflow"]}))
    assert tracked.ram_mib >= plain.ram_mib + 300


sizes = st.integers(0, 1000)
layers = st.builds(
    Layer,
    name=st.just("layer"),
    **dict.fromkeys(("parameter_bytes", "output_bytes", "stored_bytes", "peak_bytes", "step_bytes"), sizes),
    fixed_peak_bytes=sizes,
)


@given(st.lists(layers, min_size=5, max_size=5), st.sets(st.integers(1, 4)), st.sets(st.integers(2, 4)), st.booleans())
def test_the_table_of_all_stages_agrees_with_each_stage_alone(layers, inner, readers, recompute):
    ties = [Tie(size_bytes=700, owner=1, readers=list(readers))]
    profile = chain(layers=5, ties=ties).model_copy(update={"layers": layers})
    problem = Problem(job(2), ONE, profile)
    card, role, positions = problem.pools[0].card, problem.memory.roles(3, 3, True)[1], [0, *sorted(inner), 5]
    table = problem.memory.most_samples_table(card, role, recompute, np.array(positions))
    assert table.tolist() == [
        [problem.memory.most_samples(card, role, recompute, start, end) if start < end else 0 for end in positions]
        for start in positions
    ]


def tied(ties):
    """The last of three layers reads the first one's weights, and a mask of 1 MiB reaches the second."""
    profile = chain(layers=3, weights_mib=100, output_bytes=0, ties=ties)
    return with_layer(with_layer(profile, 0, tied_bytes=101 * MIB), 1, tied_bytes=100 * MIB)


TIES = [Tie(size_bytes=100 * MIB, owner=0, readers=[2])]


def test_ties_are_inferred_from_a_profile_of_release_1():
    inferred = Sizes(tied(None))
    assert inferred.ties == TIES and inferred.fixed_crossing.tolist() == [0, MIB, 0, 0]
    assert Sizes(with_layer(tied(None), 0, trainable_values=0)).ties == []


@pytest.mark.parametrize("ties", [None, TIES])
@pytest.mark.parametrize(
    ("fields", "version", "mib"),
    [
        ({}, 2, 100 + 1),
        ({"precision": "fp16"}, 2, 50 + 1),
        ({"sync": {"mode": "synchronous", "waveLength": 4}}, 2, 100 / 4 + 1),
        ({}, 1, 101 + 100),
    ],
)
def test_a_tied_weight_goes_straight_to_its_reader_once_a_step(ties, fields, version, mib):
    spec = job(2, plan={"stagesPerWorker": 3, "inFlight": 1}, **fields)
    plan = make_plan(spec, cluster([("fast", 8000, 1)] * 3), tied(ties), plan_version=version)
    assert plan.explanation.cross_node_bytes == 2 * mib * MIB


def test_only_the_reader_of_a_tied_weight_holds_it_and_its_gradient():
    spec = job(2, plan={"stagesPerWorker": 3, "microbatches": 2})
    assert tensors(make_plan(spec, cluster([("fast", 8000, 3)]), tied(TIES))) == [500, 500, 700]


def test_a_tied_weight_on_a_slow_link_is_the_bottleneck():
    spec = job(2, plan={"stagesPerWorker": 3}, network={"betweenNodesGbps": 0.1})
    plan = make_plan(spec, cluster([("fast", 8000, 1)] * 3), tied(TIES))
    assert 2 / plan.samples_per_second >= 100 * MIB * 8 / 0.1e9


def test_quantised_weights_take_their_converted_size_and_16_bit_ones_are_held_beside_their_masters():
    trained = {"trainable_values": 5 * MIB, "narrow_values": 5 * MIB, "narrow_bytes": 10 * MIB}
    profile = with_layer(chain(layers=1, weights_mib=110), 0, source_bytes=800 * MIB, **trained)
    plan = make_plan(job(1), ONE, profile)
    assert (tensors(plan), plan.checkpoint_mib) == ([100 + 10 + 5 * 20], 3 * 20)


def test_cuts_give_way_to_the_nodes_ram_where_no_plan_would_fit_otherwise():
    profile = chain(weights_mib=1000)
    layers = [
        layer.model_copy(update={"trainable_values": 1, "original_bytes": 4000 * MIB}) for layer in profile.layers
    ]
    profile, cards = profile.model_copy(update={"layers": layers}), [("fast", 8000, 1), ("slow", 8000, 1)]

    def layers_by_card(ram_mib):
        plan = make_plan(job(4), cluster(cards, ram_mib), profile)
        assert all(stage.ram_mib <= ram_mib for stage in plan.stages)
        return {stage.product: stage.last_layer - stage.first_layer + 1 for stage in plan.stages}

    assert (layers_by_card(64_000), layers_by_card(25_000)) == ({"fast": 6, "slow": 2}, {"fast": 4, "slow": 4})
