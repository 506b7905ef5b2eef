from collections import Counter

import pytest

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan, WorkerPlan, resolve_sync
from hetpipe_core.wsp.routes import chunks, keep_whole

VALUES = 1000


def plan_of(workers, shards, merge="average", wave_length=1, compression="none"):
    """Each worker is a list of (node, end of its span); server i is on node i."""
    planned = []
    for stages in workers:
        starts = [0] + [end for _, end in stages]
        listed = [
            StagePlan(node=str(node), product=None, first_layer=s, last_layer=s, memory_mib=1, span=(starts[s], end))
            for s, (node, end) in enumerate(stages)
        ]
        planned.append(WorkerPlan(batch_size=1, stages=listed))
    rule = {"merge": merge, "compression": compression}
    sync = resolve_sync(JobSpec(task="a:b", batch_size=1, sync=rule), wave_length, len(workers))
    servers = [ServerPlan(node=str(node), shard=shard) for node, shard in enumerate(shards)]
    return Plan(device_kind="cpu", in_flight=1, samples_per_second=1, sync=sync, workers=planned, servers=servers)


def models_out_of_each_node(plan):
    nodes = {f"server-{i}": server.node for i, server in enumerate(plan.servers)}
    nodes |= {f"stage-{w}-0": worker.stages[0].node for w, worker in enumerate(plan.workers)}
    sent = Counter()
    for chunk in chunks(plan):
        for source, target in chunk.pushes_to.items():
            if nodes[source] != nodes[target]:
                sent.update(dict.fromkeys((nodes[source], nodes[target]), chunk.stop - chunk.start))  # push and pull
    return {values / VALUES for values in sent.values()}


def test_a_node_combines_its_pushes_unless_they_are_summed():
    workers = [[(node, VALUES)] for node in range(4) for _ in range(2)]
    shards = [[(250 * node, 250 * node + 250)] for node in range(4)]
    assert models_out_of_each_node(plan_of(workers, shards)) == {1.5}
    assert models_out_of_each_node(plan_of(workers, shards, "sum")) == {3}


def test_chunks_cover_the_vector_within_one_shard_and_one_stage_of_each_worker():
    plan = plan_of(
        [[(0, 130), (1, 130), (1, VALUES)], [(2, 777), (0, VALUES)]], [[(0, 90), (400, VALUES)], [(90, 400)]]
    )
    found = chunks(plan, chunk_values=100)
    assert [position for chunk in found for position in range(chunk.start, chunk.stop)] == list(range(VALUES))
    for chunk in found:
        assert chunk.stop - chunk.start <= 100
        assert chunk.owner == ("server-1" if 90 <= chunk.start < chunk.stop <= 400 else "server-0")
        holders = {"stage-0-0" if chunk.stop <= 130 else "stage-0-2", "stage-1-0" if chunk.stop <= 777 else "stage-1-1"}
        assert chunk.pushes_to == dict.fromkeys(holders, chunk.owner)


def test_a_lone_worker_exchanges_nothing():
    assert chunks(plan_of([[(0, VALUES)]], [[(0, VALUES)]])) == []


@pytest.mark.parametrize(("values", "count"), [(1000, 2), (120_000, 12), (2**25, 64)])
def test_a_shard_has_several_chunks_that_are_neither_tiny_nor_over_2_mib(values, count):
    plan = plan_of([[(0, values)], [(1, values)]], [[(0, values // 2)], [(values // 2, values)]])
    assert [chunk.stop - chunk.start for chunk in chunks(plan)] == [values // count] * count


def test_each_shard_falls_due_evenly_over_the_wave_except_under_the_papers_rule():
    workers, shards = [[(0, VALUES)], [(1, VALUES)]], [[(0, 200), (600, VALUES)], [(200, 600)]]
    found = chunks(plan_of(workers, shards, wave_length=6), chunk_values=100)
    assert [chunk.due for chunk in found if chunk.owner == "server-0"] == [1, 2, 3, 4, 5, 6]
    assert [chunk.due for chunk in found if chunk.owner == "server-1"] == [2, 3, 5, 6]
    assert {chunk.due for chunk in chunks(plan_of(workers, shards, "sum", 6), chunk_values=100)} == {6}


@pytest.mark.parametrize(
    ("wave_length", "dues"), [(1, [1, 1]), (2, [1, 2]), (3, [1, 2, 3]), (12, [2, 4, 6, 8, 10, 12])]
)
def test_a_compressed_shard_has_few_chunks_and_they_still_fall_due_evenly(wave_length, dues):
    plan = plan_of([[(0, 500_001)], [(1, 500_001)]], [[(0, 500_001)]], "average", wave_length, "int4")
    assert [chunk.due for chunk in chunks(plan)] == dues


def test_the_edge_between_two_dues_moves_to_a_tensors_border():
    held = chunks(plan_of([[(0, VALUES)], [(1, VALUES)]], [[(0, VALUES)]], "isotropic", 2), chunk_values=250)
    parts = keep_whole(held, [(0, 400), (400, 400), (400, 900), (900, VALUES)])
    assert [(*part.span, part.due) for part in parts] == [(0, 250, 1), (250, 400, 1), (400, 750, 2), (750, VALUES, 2)]


@pytest.mark.parametrize(("values", "count"), [(23_000, 1), (40_000, 2), (70_000, 4)])
def test_a_small_compressed_shard_is_cut_evenly_and_leaves_no_scrap(values, count):
    plan = plan_of([[(0, values)], [(1, values)]], [[(0, values)]], "average", 6, "int4")
    sizes = [chunk.stop - chunk.start for chunk in chunks(plan)]
    assert sizes == pytest.approx([values / count] * count, rel=0.03)
