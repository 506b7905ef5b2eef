import random

import pytest

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.attempt import stage_ids
from hetpipe_core.formats.plan import Plan, ServerPlan, StagePlan, WorkerPlan, resolve_sync
from hetpipe_core.wsp.narrowing import narrowed
from hetpipe_core.wsp.speeds import Speeds


def plan_of(batches, mode="wsp", wave_length=2, servers=1):
    stage = StagePlan(node="n", product=None, first_layer=0, last_layer=0, memory_mib=1, span=(0, 1000))
    sync = resolve_sync(JobSpec(task="a:b", batch_size=1, sync={"mode": mode}), wave_length, wave_length * sum(batches))
    edges = [1000 * part // servers for part in range(servers + 1)]
    return Plan(
        device_kind="cpu",
        in_flight=1,
        samples_per_second=1,
        sync=sync,
        workers=[WorkerPlan(batch_size=batch, stages=[stage]) for batch in batches],
        servers=[ServerPlan(node="n", shard=[(edges[part], edges[part + 1])]) for part in range(servers)],
    )


def follow(planned, slowdown, waves, overhead=0.1, noise=0.0, exchange=0.0, seed=0, may_drop=True):
    """Plays waves as a coordinator would. Returns each one's speed, as a share of the planned one, and batches."""
    chance, workers, shares, seen = random.Random(seed), dict(planned.workers_by_number), {}, []
    plan, speeds = planned, Speeds()
    speeds.begin(plan, workers, shares)
    for wave in range(waves):
        sizes = {number: worker.batch_size for number, worker in plan.workers_by_number.items()}
        work = {n: overhead + (1 - overhead) * size / workers[n].batch_size for n, size in sizes.items()}
        busy = {s: work[s.worker] * slowdown(wave, s.worker) * chance.uniform(1, 1 + noise) for s in stage_ids(plan)}
        seconds = max(exchange, *busy.values())
        seen.append((sum(sizes.values()) / seconds / sum(each.batch_size for each in planned.workers), sizes))
        advice = speeds.add_wave(seconds, busy, {number: 2 * size for number, size in sizes.items()})
        if advice and ((may_drop and advice.useless) or advice.shares is not None):
            if may_drop and advice.useless:
                del workers[int(advice.useless.split("-")[1])]
            shares = {n: share for n, share in (advice.shares or {}).items() if n in workers}
            plan = narrowed(planned, workers, planned.servers_by_number, shares)
            speeds.begin(plan, workers, shares)
    return seen


@pytest.mark.parametrize("overhead", [0, 0.05, 0.1, 0.3, 0.9])
def test_a_job_regains_its_speed_when_one_of_four_workers_becomes_five_times_as_slow(overhead):
    seen = follow(plan_of([32] * 4), lambda _, worker: 5 if worker == 2 else 1, 40, overhead)
    assert seen[0][0] == pytest.approx(0.2)
    assert min(speed for speed, _ in seen[12:]) >= 0.68
    assert all(sizes == seen[12][1] for _, sizes in seen[12:])
    assert (2 in seen[-1][1]) == (overhead <= 0.1)  # otherwise even a small batch holds the others up


@pytest.mark.parametrize("overhead", [0.7, 0.9, 1])
def test_a_card_that_is_a_little_slow_keeps_its_place_although_a_smaller_batch_saves_it_nothing(overhead):
    seen = follow(plan_of([32] * 4), lambda _, worker: 1.42 if worker == 2 else 1, 60, overhead, noise=0.02)
    assert all(sizes == seen[12][1] and 2 in sizes for _, sizes in seen[12:])
    assert seen[-1][0] > 0.97 * seen[0][0]


@pytest.mark.parametrize("factor", [1.6, 2, 3, 5])
@pytest.mark.parametrize("wave_length", [1, 3, 8])
def test_batches_settle_in_synchronous_mode_although_its_step_evens_them_out(factor, wave_length):
    seen = follow(plan_of([32] * 4, "synchronous", wave_length), lambda _, worker: factor if worker == 2 else 1, 60, 0)
    assert seen[12][1] != seen[0][1] and all(sizes == seen[12][1] for _, sizes in seen[12:])


def test_a_slow_worker_that_must_stay_gets_its_best_batch():
    seen = follow(plan_of([32] * 4), lambda _, worker: 5 if worker == 2 else 1, 40, overhead=0.3, may_drop=False)
    assert seen[-1][1] == {0: 32, 1: 32, 2: 2, 3: 32}


def test_a_card_that_recovers_gets_its_batch_back():
    seen = follow(plan_of([32] * 8), lambda wave, worker: 3 if worker == 0 and wave < 20 else 1, 40)
    assert seen[19][1][0] < 12 and seen[-1][1] == seen[0][1]


@pytest.mark.parametrize(
    "case",
    [
        {"slowdown": lambda *_: 1, "noise": 0.3},
        {"slowdown": lambda wave, _: 1 + wave // 50},
        {"slowdown": lambda wave, worker: 9 if worker == 1 and wave % 10 < 2 else 1},
        {"slowdown": lambda _, worker: 2 if worker == 1 else 1, "exchange": 10},
    ],
    ids=["noise", "all slow down together", "short stalls", "the links are the limit"],
)
def test_batches_stay_where_changing_them_would_not_help(case):
    for seed in range(10):
        assert all(
            sizes == {0: 40, 1: 24, 2: 8} for _, sizes in follow(plan_of([40, 24, 8]), waves=200, seed=seed, **case)
        )


@pytest.mark.parametrize("mode", ["wsp", "synchronous"])
def test_a_narrowed_plan_covers_the_weights_fits_its_cards_and_keeps_a_synchronous_step(mode):
    chance = random.Random(0)
    for _ in range(300):
        batches = [chance.randint(1, 50) for _ in range(chance.randint(1, 6))]
        plan = plan_of(batches, mode, chance.randint(1, 5), servers=4)
        workers = dict(chance.sample(list(plan.workers_by_number.items()), chance.randint(1, len(batches))))
        servers = {
            number: each for number, each in plan.servers_by_number.items() if not number or chance.random() < 0.5
        }
        now = narrowed(plan, workers, servers, {number: chance.random() for number in list(workers)[::2]})
        assert (list(now.workers_by_number), list(now.servers_by_number)) == (list(workers), list(servers))
        assert sorted(at for each in now.servers for span in each.shard for at in range(*span)) == list(range(1000))
        assert all(min(2, batches[n]) <= each.batch_size <= batches[n] for n, each in now.workers_by_number.items())
        room = now.sync.wave_length * sum(each.batch_size for each in now.workers)
        assert now.sync.samples_per_wave == (room if mode == "wsp" else plan.sync.samples_per_wave) <= room
