"""What holds for every plan."""

import math
import os
import random
import subprocess
import sys
from collections import Counter
from itertools import pairwise, product
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.planner.cases import cluster, job, small_case
from benchmarks.planner.exhaustive import judge
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import read_plan
from hetpipe_core.planner import make_plan
from hetpipe_core.planner.partition.batch_sizes import share_batches
from hetpipe_core.planner.search.policies import POLICIES
from hetpipe_core.planner.search.schedules import GAIN_TO_SPLIT
from tests.core.planner.models import chain, with_hosts


@pytest.mark.parametrize("seed", [*range(8), 40, 56, 142, 223, 486])
def test_small_cases_against_exhaustive_search(seed):
    verdict = judge(seed)
    assert verdict.shortfall <= 0.02
    assert verdict.cut_excess < 1e-6
    assert not verdict.beaten_by_policy and not verdict.over_memory


@pytest.mark.parametrize("seed", range(5))
def test_small_cases_with_microbatches_against_exhaustive_search(seed):
    verdict = judge(seed, microbatches=True)
    assert 1 - verdict.shortfall >= 0.98 / GAIN_TO_SPLIT
    assert not verdict.beaten_by_policy and not verdict.over_memory


def pinned_case(seed):
    """A small case with random pins, tight nodes, and layers that train nothing."""
    spec, inventory, profile = small_case(seed)
    draw = random.Random(-seed)

    def some(**choices):
        return {field: draw.choice(values) for field, values in choices.items() if draw.random() < 0.25}

    fields = spec.to_json()
    fields["plan"] = some(
        policy=list(POLICIES),
        workers=[1, 2, 3],
        stagesPerWorker=[1, 2, 3],
        inFlight=[1, 2, 3],
        serverPlacement=["local", "roundRobin"],
        batchBySpeed=[False],
        recompute=[False, True],
        microbatches=[1, 2],
    )
    fields["sync"] |= some(waveLength=[3, 40], merge=["sum"], weightVersion=["uniform", "newest"])
    fields["devices"] = some(min=[2], max=[2, 3], kind=["emulated", "cpu"])
    layers = [layer.model_copy(update=some(trainable_values=[0, 1], tied_bytes=[10**6])) for layer in profile.layers]
    profile = profile.model_copy(update={"layers": layers, **some(samples=[1, 7, 1000], startup_mib=[3000])})
    inventory = with_hosts(inventory, **some(ram_mib=[6000, 9000], cpu_millis=[200, 3000], pods=[2, 3]))
    return JobSpec.model_validate(fields), inventory, profile


def check_plan(plan, spec, inventory, profile):
    pins, stages = spec.plan, plan.stages
    assert read_plan(plan.to_json()) == plan
    assert spec.devices.min <= len(stages) <= (spec.devices.max or math.inf)
    assert pins.workers in (None, len(plan.workers)) and pins.in_flight in (None, plan.in_flight)
    assert spec.sync.wave_length in (None, plan.sync.wave_length) and plan.sync.wave_length >= plan.in_flight
    assert sum(worker.batch_size for worker in plan.workers) == spec.batch_size * len(plan.workers)
    for worker in plan.workers:
        assert pins.stages_per_worker in (None, len(worker.stages))
        assert worker.batch_size >= (spec.batch_size if pins.batch_by_speed is False else min(2, spec.batch_size))
        assert pins.microbatches in (None, worker.microbatches) and worker.microbatches <= worker.batch_size
        layers = [layer for stage in worker.stages for layer in range(stage.first_layer, stage.last_layer + 1)]
        assert layers == list(range(len(profile.layers)))
        assert all(stage.first_layer <= stage.last_layer for stage in worker.stages)
        assert all(pins.recompute in (None, stage.recompute) for stage in worker.stages[:-1])
        assert not worker.stages[-1].recompute
    spans = sorted(span for server in plan.servers for span in server.shard)
    assert all(a[1] == b[0] for a, b in pairwise([(0, 0), *spans, (plan.trainable_values, 0)]))
    assert len({server.node for server in plan.servers}) == len(plan.servers)
    for host in inventory.hosts:
        here = [process for process in [*stages, *plan.servers] if process.node == host.node]
        assert sum(process.ram_mib for process in here) <= host.ram_mib
        assert sum(process.cpu_millis for process in here) <= host.cpu_millis
        assert len(here) <= host.pods
    if spec.devices.kind != "cpu":
        cards = {entry.node: entry for entry in inventory.gpus}
        assert all(count <= cards[node].free for node, count in Counter(stage.node for stage in stages).items())
        assert all(stage.memory_mib <= cards[stage.node].memory_mib for stage in stages)
    assert all(0 < stage.forecast.busy <= 1 for stage in stages)


@pytest.mark.parametrize("cases", [40, pytest.param(100, marks=pytest.mark.slow)])
def test_plans_keep_their_pins_and_fit_their_nodes(cases):
    planned = 0
    for seed in range(cases):
        case = pinned_case(seed)
        try:
            plan = make_plan(*case)
        except HetPipeError:
            continue
        check_plan(plan, *case)
        planned += 1
    assert planned >= 0.4 * cases


def test_a_large_cluster_with_a_long_model_gets_a_sound_plan():
    inventory = cluster([("fast", 9000, 4), ("slow", 5000, 3)] * 6)
    case = job(8), inventory, chain(layers=600, weights_mib=2, stored_mib=1)
    plan = make_plan(*case)
    check_plan(plan, *case)
    assert plan.samples_per_second > 0.7 * (24 + 18 / 4) / 18


def test_the_plan_depends_on_neither_hashes_nor_the_order_of_nodes():
    spec, inventory, profile = small_case(142)
    program = (
        "from benchmarks.planner.cases import small_case; from hetpipe_core.planner import make_plan; "
        "print(make_plan(*small_case(142)).model_dump_json())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": "1"}, cwd=Path(__file__).parents[3]
    )
    backwards = inventory.model_copy(update={"gpus": inventory.gpus[::-1], "hosts": inventory.hosts[::-1]})
    assert make_plan(spec, backwards, profile).model_dump_json() == printed.decode().strip()


@given(
    st.lists(
        st.tuples(st.integers(1, 2), st.integers(1, 9), st.integers(0, 9), st.integers(1, 20)), min_size=1, max_size=2
    ),
    st.integers(2, 8),
)
def test_batches_make_the_slowest_worker_as_fast_as_can_be(groups, mean):
    def period(group, size):
        _, each, fixed, largest = groups[group]
        return fixed + each * size if size <= largest else math.inf

    workers = [group for group, (count, *_) in enumerate(groups) for _ in range(count)]
    total = mean * len(workers)
    divisions = ((*sizes, total - sum(sizes)) for sizes in product(range(2, total), repeat=len(workers) - 1))
    best = min(max(map(period, workers, sizes)) for sizes in divisions if sizes[-1] >= 2)
    found = share_batches([count for count, *_ in groups], period, mean, 2)
    if best == math.inf:
        assert found is None
    else:
        sizes = [size for group in found for size in group]
        assert sum(sizes) == total and max(map(period, workers, sizes)) == best
