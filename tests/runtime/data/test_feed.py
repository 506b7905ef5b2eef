import itertools
import random
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.data import WeightedRandomSampler, default_collate

from hetpipe.data.feed import evaluation_feed
from hetpipe_core.errors import HetPipeError
from tests.runtime.data.jobs import Job, ids_of, plan_of, spec_of, task_of


class Rows:
    def __init__(self, size, row):
        self.size, self.row = size, row

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        return self.row(index)


def random_plan(picker, spec):
    sizes = [picker.randint(1, 6) for _ in range(picker.randint(1, 4))]
    return plan_of(spec, sizes, picker.randint(1, 3), picker.randint(1, 3))


@pytest.mark.parametrize("seed", range(20))
def test_any_plans_and_resumes_take_the_epochs_in_order(seed):
    picker = random.Random(seed)
    size, spec = picker.randint(1, 60), spec_of(epochs=3, seed=seed)
    job = Job(lambda: task_of(range(size)), spec)
    for waves in (2, 3, 1000):
        plan, before = random_plan(picker, spec), len(job.minibatches)
        job.attempt(plan, waves, late=1)
        for minibatch in job.minibatches[before:]:
            sizes = [part.size for _, part in minibatch.parts]
            assert len(sizes) == plan.workers[0].microbatches
            assert sum(sizes) == minibatch.samples.size
            assert max(sizes) - min(sizes) <= 1
            assert [batch is None for batch, _ in minibatch.parts] == [size == 0 for size in sizes]
    assert job.ids == [i for epoch in range(3) for i in np.random.RandomState([seed, epoch]).permutation(size)]
    assert job.cursor.total == job.samples == 3 * size


def test_each_part_is_collated_by_itself():
    spec = spec_of(shuffle=False)
    job = Job(lambda: task_of(range(5), collate=tuple), spec).attempt(plan_of(spec, [5], 1, parts=2))
    assert job.minibatches[0].parts == [((0, 1, 2), (0, 3)), ((3, 4), (3, 2))]


@pytest.mark.parametrize("loaders", [0, 2])
@pytest.mark.parametrize("batched", [False, True])
def test_a_bad_sample_is_named_by_its_index_and_the_feed_goes_on(loaders, batched):
    def row(index):
        if index == 13:
            raise OSError("a truncated image")
        return {"id": index, "x": torch.full((3,), float("nan") if index == 29 else 0.0)}

    data, spec = Rows(40, row), spec_of(loaderProcesses=loaders)
    if batched:
        data.__getitems__ = lambda indices: [row(index) for index in indices]
    job = Job(lambda: task_of(data), spec).attempt(plan_of(spec, [4], parts=2))
    (failed,) = (minibatch for minibatch in job.minibatches if minibatch.error)
    assert isinstance(failed.error, OSError)
    assert failed.describe() == "the sample at index 13 of Task.data"
    assert (failed.samples.size, ids_of(failed), len(job.ids), job.samples) == (4, [], 36, 40)
    (tainted,) = (minibatch for minibatch in job.minibatches if 29 in ids_of(minibatch))
    assert tainted.describe() == "the sample at index 29 of Task.data (with NaN)"


def test_an_error_in_collate_names_all_samples():
    spec = spec_of(shuffle=False)
    job = Job(lambda: task_of(Rows(4, torch.zeros)), spec).attempt(plan_of(spec, [4], 1))
    assert "equal size" in str(job.minibatches[0].error)
    assert job.minibatches[0].describe() == "the samples at indices 0, 1, 2, 3 of Task.data"


MODULE_GENERATOR = np.random.default_rng(0)


class Noise:
    __slots__ = ("generator",)

    def __init__(self):
        self.generator = torch.Generator().manual_seed(1)

    def __call__(self, _):
        return torch.rand((), generator=self.generator).item()


def noisy(kind):
    python, legacy, numpy, transforms = random.Random(1), np.random.RandomState(1), np.random.default_rng(1), [Noise()]
    if kind == "collate":
        return task_of(range(32), collate=lambda samples: default_collate([python.random() for _ in samples]))
    rows = {
        "method": numpy.normal,
        "partial": partial(lambda generator, _: generator.rand(), legacy),
        "transforms": lambda index: transforms[0](index),
        "module": lambda _: MODULE_GENERATOR.random(),
        "global": lambda _: random.random() + np.random.rand() + torch.rand(()).item(),
    }
    return task_of(Rows(32, lambda _, row=rows[kind]: row(0)))


@pytest.mark.parametrize("kind", ["method", "partial", "transforms", "module", "collate", "global"])
def test_noise_differs_between_workers_and_repeats_after_a_resume(kind):
    spec = spec_of()
    plan = plan_of(spec, [4, 4], 1)
    straight = Job(partial(noisy, kind), spec).attempt(plan)
    assert len(set(straight.ids)) == 32
    assert Job(partial(noisy, kind), spec).attempt(plan, waves=1).attempt(plan).ids == straight.ids


def test_an_order_that_differs_between_processes_is_refused_and_noticed_on_a_resume():
    seeds, spec = iter(range(9)), spec_of()

    def build():
        return task_of([0, *(1 + np.random.default_rng(next(seeds)).permutation(99))])

    with pytest.raises(HetPipeError, match=r"between w0 and w1: Task\.data has another order"):
        Job(build, spec).attempt(plan_of(spec, [4, 4]))
    job = Job(build, spec).attempt(plan_of(spec, [4]), waves=1).attempt(plan_of(spec, [4]))
    assert "another order" in job.cursor.notices[0]


@pytest.mark.parametrize("seed", range(8))
def test_a_sampler_gives_the_order_under_any_plans(seed):
    def sampler(epoch):
        return random.Random(epoch).choices(range(10), k=23 + seed % 2 * epoch)

    picker, spec = random.Random(seed), spec_of(epochs=3, loaderProcesses=2 * (seed == 0))
    job = Job(lambda: task_of(range(10), sampler=sampler), spec)
    for waves in (1, 2, 1000):
        job.attempt(random_plan(picker, spec), waves, late=1)
    assert job.ids == [*sampler(0), *sampler(1), *sampler(2)]
    assert job.facts[0].size == (None if seed % 2 else 23)


def test_an_endless_sampler_ends_with_minibatches():
    spec = spec_of(minibatches=6)
    job = Job(lambda: task_of(range(10), sampler=lambda _: itertools.cycle([7, 2, 5]), scheduler=print), spec)
    assert job.attempt(plan_of(spec, [4, 4])).ids == [7, 2, 5] * 8


@pytest.mark.parametrize("own_generator", [False, True])
def test_a_lazy_random_sampler_is_the_same_for_all_workers_and_new_in_each_epoch(own_generator):
    def build():
        generator = torch.Generator() if own_generator else None
        sampler = WeightedRandomSampler([1.0] * 30, 30, replacement=False, generator=generator)
        return task_of(range(30), sampler=lambda epoch: sampler)

    spec = spec_of(epochs=2)
    ids = Job(build, spec).attempt(plan_of(spec, [4, 4]), waves=1).attempt(plan_of(spec, [3, 4, 5])).ids
    assert sorted(ids[:30]) == sorted(ids[30:]) == list(range(30))
    assert ids[:30] != ids[30:]


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (lambda epoch: [0, 10], "gave the index 10, but Task.data has 10 samples"),
        (lambda epoch: [[0, 1]], "flatten a batch sampler"),
        (lambda epoch: [], "gave no indices"),
        (lambda epoch: np.random.default_rng().integers(10, size=50), "another order each time"),
    ],
)
def test_a_bad_sampler_is_refused(sampler, message):
    with pytest.raises(HetPipeError, match=message):
        Job(lambda: task_of(range(10), sampler=sampler), spec_of()).attempt(plan_of(spec_of(), [4]))


@pytest.mark.parametrize("stream", [False, True])
def test_evaluation_takes_each_sample_once(stream):
    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter(range(23))

    task, spec = task_of(range(5), eval_data=Stream() if stream else range(23)), spec_of()
    plan = plan_of(spec, [2, 5, 3], parts=2)
    shares = [ids_of(one) for worker in range(3) for one in evaluation_feed(task, spec, plan, worker, False)]
    assert all(shares)
    assert sorted(value for share in shares for value in share) == list(range(23))
