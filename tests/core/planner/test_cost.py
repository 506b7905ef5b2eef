"""The cost and memory models."""

import json
from collections import Counter
from statistics import mean

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planner.cases import cluster, job
from benchmarks.planner.measured_runs import errors
from hetpipe.reporting.timetable import timing_of
from hetpipe_core.formats.attempt import server_name, stage_ids
from hetpipe_core.planner import make_plan
from hetpipe_core.planner.cost.simulator import drain_seconds, finish_times, simulate, steady_period
from hetpipe_core.planner.cost.timing import MESSAGE_SECONDS, Timing
from hetpipe_core.planner.inputs.cards import CONTEXT_MIB
from hetpipe_core.wsp.routes import chunks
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


@pytest.mark.parametrize(("stages", "wave", "distance"), [(1, 1, 0), (1, 4, 0), (2, 2, 0), (2, 3, 1), (2, 20, 0)])
@pytest.mark.parametrize("parts", [1, 4])
def test_the_stall_at_the_clock_matches_a_simulation(stages, wave, distance, parts):
    spec = job(
        4,
        plan={"workers": 2, "stagesPerWorker": stages, "policy": "nodePartition", "microbatches": parts},
        sync={"waveLength": wave, "clockDistance": distance},
        network={"betweenNodesGbps": 0.2},
    )
    plan = make_plan(spec, cluster([("fast", 8000, stages)] * 2), chain(weights_mib=10))
    timing = timing_of(plan.workers[0])
    exchange = plan.explanation.exchange_seconds
    ends = finish_times(simulate(timing, Rules.of(plan), 30 * wave, exchange, exchange))[parts - 1 :: parts]
    assert (ends[25 * wave - 1] - ends[5 * wave - 1]) / 20 == pytest.approx(plan.explanation.wave_seconds, rel=0.03)


@pytest.mark.parametrize("merge", ["average", "sum"])
@pytest.mark.parametrize("placement", ["local", "roundRobin"])
def test_the_bytes_across_nodes_are_those_of_the_runtimes_routes(merge, placement):
    spec = job(4, plan={"workers": 3, "stagesPerWorker": 2, "serverPlacement": placement}, sync={"merge": merge})
    plan = make_plan(spec, cluster([("fast", 8000, 3), ("slow", 8000, 2), ("fast", 8000, 1)]), chain(output_bytes=0))
    node = {str(name): stage.node for name, stage in zip(stage_ids(plan), plan.stages, strict=True)}
    node |= {server_name(index): server.node for index, server in enumerate(plan.servers)}
    sent = Counter()
    for chunk in chunks(plan):
        for source, target in chunk.pushes_to.items():
            sent[node[source] != node[target]] += 2 * 4 * (chunk.stop - chunk.start)
    assert plan.explanation.cross_node_bytes == pytest.approx(sent[True] / 3 / plan.sync.wave_length, rel=1e-4)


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


def test_the_mean_error_on_measured_runs_is_under_a_tenth(shared):
    found = errors(json.loads((shared / "profiles" / "runs.json").read_text())["runs"])
    assert len(found) == 22 and mean(map(abs, found)) < 0.1
