"""When the planner splits a minibatch, and what it predicts for that."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planner.cases import cluster, job
from benchmarks.planner.language_models import REFERENCE_CARD, language_model
from benchmarks.planner.quality import large_cases, share_of_cards
from hetpipe_core.planner import NoPlanError, make_plan
from hetpipe_core.planner.cost.simulator import finish_times, simulate, steady_period
from hetpipe_core.planner.cost.timing import MESSAGE_SECONDS, Timing
from hetpipe_core.planner.inputs.cards import CONTEXT_MIB
from hetpipe_core.wsp.rules import Rules
from tests.core.planner.models import MIB, chain
from tests.core.planner.test_cost import timings

ONE, TWO = cluster([("fast", 8000, 1)]), cluster([("fast", 8000, 2)])
HEAVY = {"stored_mib": 100}
"""A card holds the activations of eight samples."""


def parts(plan):
    return [worker.microbatches for worker in plan.workers]


def test_a_minibatch_that_does_not_fit_passes_in_the_fewest_parts_that_do():
    plan = make_plan(job(20), ONE, chain(**HEAVY))
    assert (parts(plan), plan.format_version, plan.check_microbatches) == ([3], 2, True)
    assert not make_plan(job(20), ONE, chain(**HEAVY, microbatches_checked=True)).check_microbatches
    with pytest.raises(NoPlanError):
        make_plan(job(20), ONE, chain(**HEAVY), plan_version=1)


def test_a_minibatch_stays_whole_where_that_is_about_as_fast():
    plan = make_plan(job(64, plan={"stagesPerWorker": 2}), TWO, chain())
    assert (parts(plan), plan.format_version, plan.check_microbatches) == ([1], 1, False)


def test_microbatches_fill_a_pipeline_that_may_hold_only_one_minibatch():
    fields = {"plan": {"stagesPerWorker": 2}, "sync": {"mode": "synchronous", "waveLength": 1}}
    split = make_plan(job(8, **fields), TWO, chain())
    whole = make_plan(job(8, **fields), TWO, chain(indivisible="it has batch norm"))
    assert (parts(split), parts(whole)) == ([8], [1])
    assert split.samples_per_second == pytest.approx(whole.samples_per_second * 2 * 8 / 9, rel=0.03)
    assert any("not split" in note and "batch norm" in note for note in whole.explanation.notes)


def test_a_pinned_number_in_flight_is_split_only_if_nothing_else_fits():
    pins = {"stagesPerWorker": 2, "inFlight": 1}
    assert parts(make_plan(job(8, plan=pins), TWO, chain())) == [1]
    assert parts(make_plan(job(64, plan=pins), TWO, chain(**HEAVY))) > [1]


def test_pinned_microbatches_hold_for_every_worker_and_need_no_check():
    cards = cluster([("fast", 8000, 1), ("slow", 8000, 1)])
    plan = make_plan(job(10, plan={"workers": 2, "microbatches": 5}), cards, chain(indivisible="it has batch norm"))
    assert (parts(plan), plan.check_microbatches) == ([5, 5], False)
    assert sorted(worker.batch_size for worker in plan.workers) == [5, 15]
    assert any("changes the result" in note for note in plan.explanation.notes)
    with pytest.raises(NoPlanError, match=r"a higher plan\.microbatches"):
        make_plan(job(20, plan={"microbatches": 1}), ONE, chain(**HEAVY))


@pytest.mark.parametrize("mode", ["wsp", "synchronous"])
def test_no_stage_of_a_split_worker_needs_over_22_bytes_a_parameter(mode):
    spec = job(8, precision="bf16", plan={"workers": 2, "stagesPerWorker": 4, "microbatches": 8}, sync={"mode": mode})
    plan = make_plan(spec, cluster([("fast", 8000, 8)]), chain(weights_mib=100))
    assert {(s.memory_mib - CONTEXT_MIB) * MIB / (s.span[1] - s.span[0]) for s in plan.stages} == {22}


@given(timings, st.integers(2, 9), st.floats(0, 2))
def test_the_period_of_a_split_worker_is_that_of_the_runtimes_schedule(timing, count, update):
    timing = timing._replace(microbatches=count, updates=(update,) * len(timing.forward))
    ends = finish_times(simulate(timing, Rules(1, 100, microbatches=count), 3))
    period = ends[-1] - ends[-1 - count]
    assert timing.least_period(1) <= period + 1e-9
    assert steady_period(timing, 1) == pytest.approx(period)


@pytest.mark.parametrize("count", [4, 1000])
def test_an_even_pipeline_loses_one_pass_for_each_further_stage(count):
    even = Timing((1.0,) * 4, (2.0,) * 4, (0.0,) * 3, microbatches=count)
    assert steady_period(even, 1) == pytest.approx(3 * (count + 3), abs=2 * MESSAGE_SECONDS * (count + 3))


def test_four_24_gb_cards_train_3_billion_parameters_at_most_of_their_speed():
    case = job(32, precision="bf16"), cluster([(REFERENCE_CARD, 24576, 4)]), language_model("3.3B")
    assert share_of_cards(make_plan(*case), case) > 0.7


def test_a_full_fine_tune_of_8_billion_parameters_uses_all_of_the_papers_cluster(shared):
    assert len(make_plan(*large_cases(shared)["8B in fp32, batch 64, the paper's cluster"]).stages) == 16
