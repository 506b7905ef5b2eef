"""The merge rules and compression from end to end, over random plans and random orders of arrival."""

import random

import pytest
import torch

from hetpipe.failures import Failure
from hetpipe.merging.isotropic import make_isotropic
from hetpipe.stage.flat import shaped_views
from hetpipe_core.wsp.merge import isotropic_factor
from tests.runtime.stage.exchanging import SHAPES, Cluster, random_plan, random_tensors

DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))]


@pytest.fixture(autouse=True)
def one_thread():
    """As on a CPU stage. Threads that spin make tiny products very slow on a busy machine."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def start(seed, device="cpu", dtype=torch.float64, **sync):
    chance = random.Random(seed)
    torch.manual_seed(seed)
    plan, first = random_plan(chance, **sync), random_tensors(dtype)
    cluster = Cluster(plan, [first] * len(plan.workers), chance, device=device)
    cluster.deliver()
    assert len(set(cluster.seeded)) == len(cluster.seeded) == len(plan.servers)
    return cluster, first


def shares(plan):
    sizes = [worker.batch_size for worker in plan.workers]
    return [1 if plan.sync.merge == "sum" else size / sum(sizes) for size in sizes]


def train(cluster, minibatches, steps_of):
    """Merges land late, by chance. Returns each worker's steps."""
    taken = [[steps_of() for _ in minibatches] for _ in cluster.masters]
    for place, minibatch in enumerate(minibatches):
        for worker, planned in enumerate(cluster.plan.workers):
            cluster.step(worker, minibatch, taken[worker][place], planned.batch_size)
            cluster.deliver(cluster.chance.randrange(30))
            cluster.catch_up(worker)
    return taken


def assert_all_hold(cluster, expected, tolerance):
    for masters in cluster.masters:
        torch.testing.assert_close(masters, cluster.masters[0], rtol=0, atol=0)
    torch.testing.assert_close(cluster.masters[0], expected, rtol=0, atol=tolerance, check_device=False)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("compression", ["int4", "int8", "none"])
@pytest.mark.parametrize("merge", ["average", "sum"])
def test_at_rest_all_hold_the_weights_that_exact_pushes_would_give(merge, compression, device):
    for seed in range(4):
        cluster, expected = start(seed, device, merge=merge, compression=compression)
        length = 2 * cluster.plan.sync.wave_length
        for done in (0, length):
            taken = train(cluster, range(done + 1, done + length + 1), random_tensors)
            cluster.rest(done + length)
            for share, own in zip(shares(cluster.plan), taken, strict=True):
                expected = {name: expected[name] + share * sum(steps[name] for steps in own) for name in SHAPES}
            assert_all_hold(cluster, expected, 1e-5)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("compression", ["int4", "none"])
def test_each_matrix_is_reshaped_whole_once_a_wave_wherever_chunks_end(compression, device):
    staggered = 0
    for seed in range(6):
        cluster, expected = start(seed, device, merge="isotropic", compression=compression)
        plan, length = cluster.plan, cluster.plan.sync.wave_length
        taken = train(cluster, range(1, 2 * length + 1), random_tensors)
        cluster.rest(2 * length)
        dues = {name: r.fragment.due for r in cluster.replicas[0] for name, _, _ in r.fragment.index.pieces}
        staggered += len(set(dues.values())) > 1
        for share, own in zip(shares(plan), taken, strict=True):
            for name, due in dues.items():
                pushes = (own[:due], own[due : due + length], own[due + length :])
                sums = [sum(steps[name] for steps in push) for push in pushes if push]
                make_isotropic(sums, isotropic_factor(len(taken)))
                expected[name] = expected[name] + share * sum(sums)
        assert_all_hold(cluster, expected, 1e-5 if device == "cpu" else 0.05)
    assert staggered >= 2


def test_before_a_rest_the_weights_lag_by_one_rounding_however_many_waves_have_passed():
    cluster, first = start(1, merge="average", compression="int4", weightVersion="uniform")
    step, minibatches = random_tensors(), range(1, 25 * cluster.plan.sync.wave_length + 1)
    train(cluster, minibatches, lambda: step)
    cluster.deliver()
    cluster.catch_up(0)
    lag = max((first[n] + len(minibatches) * step[n] - cluster.masters[0][n]).abs().max() for n in SHAPES)
    assert 0.01 < lag / cluster.plan.sync.wave_length < 1


def test_a_worker_without_samples_in_the_last_wave_still_sends_its_rounding_errors():
    cluster, expected = start(2, merge="average", compression="int4", weightVersion="uniform")
    length, zeros = cluster.plan.sync.wave_length, {name: torch.zeros(shape) for name, shape in SHAPES.items()}
    taken = train(cluster, range(1, length + 1), random_tensors)
    for worker in range(len(taken)):
        cluster.step(worker, 2 * length, zeros, 0)
    cluster.rest(2 * length)
    for share, own in zip(shares(cluster.plan), taken, strict=True):
        expected = {name: expected[name] + share * sum(steps[name] for steps in own) for name in SHAPES}
    assert_all_hold(cluster, expected, 1e-5)


def test_own_steps_stay_until_they_are_merged():
    cluster, first = start(3, merge="average", compression="int8", weightVersion="uniform")
    length, steps = cluster.plan.sync.wave_length, [random_tensors(), random_tensors()]
    for worker in range(len(cluster.masters)):
        cluster.step(worker, length, steps[0], 1)
    cluster.step(0, 2 * length, steps[1], 1)
    cluster.deliver()
    cluster.catch_up(0)
    expected = {name: first[name] + steps[0][name] + steps[1][name] for name in SHAPES}
    assert {replica.merged for replica in cluster.replicas[0]} == {length}
    torch.testing.assert_close(cluster.masters[0], expected, rtol=0, atol=0.06)


def test_a_limit_counts_waves_even_after_a_flush_has_added_a_clock():
    cluster, _ = start(3, merge="average", compression="int4", weightVersion="uniform")
    length, replica = cluster.plan.sync.wave_length, cluster.replicas[0][0]
    train(cluster, range(1, length + 1), random_tensors)
    cluster.rest(length)
    for worker in range(len(cluster.masters)):
        for wave in (2, 3):
            cluster.step(worker, wave * length, random_tensors(), 1)
    cluster.deliver()
    assert not replica.can_catch_up(1)
    replica.catch_up(2)
    assert replica.merged == 2 * length


def test_rows_that_no_worker_steps_keep_every_bit():
    cluster, first = start(4, dtype=torch.float32, merge="isotropic", compression="int4")
    used = (torch.arange(40) % 3 == 0)[:, None]

    def rare_rows():
        steps = random_tensors(torch.float32)
        return steps | {"embedding": steps["embedding"] * used}

    train(cluster, range(1, 7), rare_rows)
    cluster.rest(6)
    assert torch.equal((cluster.masters[0]["embedding"] != first["embedding"]).any(1, keepdim=True), used)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("compression", ["int4", "none"])
@pytest.mark.parametrize("merge", ["average", "isotropic"])
def test_a_weight_that_is_not_finite_is_named_and_never_sent(merge, compression, bad):
    cluster, _ = start(5, merge=merge, compression=compression, weightVersion="uniform")
    steps = random_tensors()
    steps["wide"][0, 0] = bad  # it shares its block with the bias
    cluster.step(1, cluster.plan.sync.wave_length, steps, 1)
    with pytest.raises(Failure, match="made wide NaN"):
        cluster.deliver()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("merge", "compression"), [("isotropic", "int4"), ("average", "none"), ("sum", "int8")])
def test_levelling_gives_every_worker_the_seeds_weights_to_go_on_from(merge, compression, device):
    for seed in range(4):
        chance = random.Random(seed)
        plan = random_plan(chance, merge=merge, compression=compression)
        first = [random_tensors() for _ in plan.workers]
        first[1]["gain"][0] = torch.nan
        cluster = Cluster(plan, first, chance, levels=True, device=device)
        assert not any(replica.ready or replica.can_catch_up(9) for own in cluster.replicas for replica in own)
        cluster.rest(0)
        assert_all_hold(cluster, first[0], 0)
        train(cluster, range(1, 7), lambda: {name: torch.zeros(shape) for name, shape in SHAPES.items()})
        assert_all_hold(cluster, first[0], 0)


@pytest.mark.parametrize("device", DEVICES)
def test_rounded_gradients_reach_all_workers_alike_and_their_errors_follow_later(device):
    for seed in range(3):
        cluster, _ = start(seed, device, mode="synchronous", compression="int4")
        gradients = [{name: torch.randn(shape).double() for name, shape in SHAPES.items()} for _ in cluster.masters]
        del gradients[0]["tall"]
        totals, waves = [dict.fromkeys(SHAPES, 0) for _ in gradients], 10
        for wave in range(waves):
            for stage, (fragment,) in cluster.fragments.items():
                own = {name: gradient.to(device) for name, gradient in gradients[stage.worker].items()}
                fragment.push_gradients(wave, cluster.plan.workers[stage.worker].batch_size, own, 0.5)
            cluster.deliver()
            for stage, (fragment,) in cluster.fragments.items():
                masters = {name: cluster.masters[stage.worker][name] for name, _, _ in fragment.index.pieces}
                for name, mean in shaped_views(fragment.take(wave + 1).values, masters).items():
                    totals[stage.worker][name] += mean
        for total in totals:
            torch.testing.assert_close(total, totals[0], rtol=0, atol=0)
        for name in SHAPES:
            mean = sum(share * own.get(name, 0) for share, own in zip(shares(cluster.plan), gradients, strict=True))
            torch.testing.assert_close(totals[0][name], waves * 0.5 * mean, rtol=0, atol=0.3)
