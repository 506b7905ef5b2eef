"""The cost and memory models."""

import json
from statistics import mean

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planner.cases import cluster, job
from benchmarks.planner.measured_runs import errors
from hetpipe_core.formats.profile import CardProfile
from hetpipe_core.planner import make_plan
from hetpipe_core.planner.cost.jitter import lost_to_jitter
from hetpipe_core.planner.cost.simulator import drain_seconds, finish_times, simulate, steady_period
from hetpipe_core.planner.cost.timing import MESSAGE_SECONDS, Timing
from hetpipe_core.planner.inputs.cards import CONTEXT_MIB, GPU_TIME_FACTOR, PASS_SECONDS
from hetpipe_core.wsp.rules import Rules
from tests.core.planner.models import MIB, chain

seconds = st.floats(0.01, 1)
timings = st.lists(st.tuples(seconds, seconds, st.floats(0, 0.3)), min_size=1, max_size=4).map(
    lambda stages: Timing(*(tuple(stage[part] for stage in stages[: -1 if part == 2 else None]) for part in range(3)))
)


@given(timings, st.integers(1, 6), st.integers(1, 12))
def test_the_closed_form_never_beats_the_simulator(timing, in_flight, minibatches):
    ends = finish_times(simulate(timing, Rules(in_flight, 1000), minibatches))
    assert len(ends) == minibatches
    assert timing.least_drain(in_flight, minibatches) <= ends[-1] + 1e-9
    assert drain_seconds(timing, in_flight, minibatches) == pytest.approx(ends[-1])


def test_an_even_pipeline_fills_with_one_minibatch_for_each_stage():
    even = Timing((1.0,) * 4, (2.0,) * 4, (0.0,) * 3)
    assert steady_period(even, 1) == pytest.approx(12 + 6 * MESSAGE_SECONDS)
    assert steady_period(even, 4) == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize(
    ("fields", "copies"),
    [
        ({}, [4 + 3 + 1, 4]),
        ({"sync": {"weightVersion": "newest"}}, [4 + 3, 4]),
        ({"sync": {"weightVersion": "uniform"}}, [4 + 3, 4 + 3]),
        ({"sync": {"mode": "synchronous"}}, [5, 5]),
    ],
)
def test_memory_in_release_1_counts_each_copy_of_the_weights_and_each_held_minibatch(fields, copies):
    spec = job(2, plan={"workers": 1, "stagesPerWorker": 2, "inFlight": 3}, **fields)
    profile = chain(layers=2, weights_mib=100, stored_mib=10, output_bytes=MIB)
    first, last = make_plan(spec, cluster([("fast", 8000, 2)]), profile, plan_version=1).stages
    assert first.memory_mib == CONTEXT_MIB + 100 * copies[0] + 3 * 20 + 2  # and one gradient that came back
    assert last.memory_mib == CONTEXT_MIB + 100 * copies[1] + 20 + 3 * 2  # and three queued inputs


def measured_on(card, profile=None):
    return (profile or chain()).model_copy(update={"cards": {"fast": CardProfile(**{"optimizer_seconds": 0} | card)}})


@pytest.mark.parametrize("stages", [1, 2, 4])
def test_each_further_stage_adds_the_cost_of_a_cut(stages):
    spec = job(1, plan={"workers": 1, "stagesPerWorker": stages, "inFlight": 1})
    plan = make_plan(spec, cluster([("fast", 8000, stages)]), measured_on({"cut_seconds": 0.05, "cut_factor": 1.2}))
    busy = sum(stage.forecast.forward_seconds + stage.forecast.backward_seconds for stage in plan.stages)
    layers = (0.24 - 0.05) * (1.2 if stages > 1 else 1)
    assert busy == pytest.approx((layers + 0.05 * stages) * GPU_TIME_FACTOR + 2 * stages * PASS_SECONDS, rel=1e-4)


def test_only_a_stage_that_holds_several_minibatches_pays_for_stashing():
    profile = measured_on({"optimizer_seconds": 0.02, "clip_seconds": 0.01, "stash_seconds": 0.04}, chain(layers=2))

    def updates(in_flight):
        spec = job(1, plan={"workers": 1, "stagesPerWorker": 2, "inFlight": in_flight})
        stages = make_plan(spec, cluster([("fast", 8000, 2)]), profile).stages
        return [(stage.forecast.backward_seconds - PASS_SECONDS) / GPU_TIME_FACTOR - 0.02 for stage in stages]

    assert updates(1) == pytest.approx([0.015, 0.015], rel=1e-3)
    assert updates(2) == pytest.approx([0.035, 0.015], rel=1e-3)


@pytest.mark.parametrize("allowed", [1, 2, 4])
@pytest.mark.parametrize("periods", [[1, 1], [1] * 8, [1, 1, 0.9, 0.5]])
def test_the_time_lost_to_jitter_is_near_that_of_a_simulation(periods, allowed):
    rounds, deviation = 4000, 0.2
    passes = np.random.default_rng(0).normal(periods, deviation, (rounds, len(periods)))
    ends = [np.zeros(len(periods))] * allowed
    for seconds in passes:  # a minibatch starts when all workers have ended the one `allowed` before it
        ends.append(np.maximum(ends[-1], ends[-allowed].max()) + seconds)
    lost = ends[-1].max() / rounds - passes.mean(axis=0).max()
    assert lost_to_jitter(periods, deviation, allowed - 1) == pytest.approx(lost, rel=0.3, abs=0.005)


def test_unsteady_cards_get_a_longer_wave_and_a_lower_prediction():
    spec, cards = job(4, plan={"workers": 4}), cluster([("fast", 8000, 1)] * 4)
    steady, unsteady = (make_plan(spec, cards, measured_on({"jitter": jitter})) for jitter in (0, 0.3))
    assert steady.sync.wave_length < unsteady.sync.wave_length
    assert unsteady.samples_per_second < 0.98 * steady.samples_per_second


def test_the_mean_error_on_measured_runs_is_under_a_tenth(shared):
    found = errors(json.loads((shared / "profiles" / "runs.json").read_text())["runs"])
    assert len(found) == 22 and mean(map(abs, found)) < 0.1
