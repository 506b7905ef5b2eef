import itertools
import random
from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils.data import IterableDataset

from hetpipe.data.batches import load_batch
from hetpipe.data.sampling import draw_samples, first_samples, probe_data
from hetpipe.data.shards import BrokenStream
from hetpipe_core.errors import HetPipeError
from tests.runtime.data.jobs import Job, ids_of, plan_of, spec_of, task_of
from tests.runtime.data.test_feed import random_plan

reads = Counter()


class Plain(IterableDataset):
    def __init__(self, make):
        self.make = make

    def __iter__(self):
        return iter(self.make())


class Files(IterableDataset):
    def __init__(self, files):
        self.files, self.num_shards, self.progress = files, len(files), {"at": 0}

    def __iter__(self):
        rows = [row for file in self.files for row in file]
        while self.progress["at"] < len(rows):
            self.progress["at"] += 1
            reads[rows[self.progress["at"] - 1]] += 1
            yield rows[self.progress["at"] - 1]


class Stateful(Files):
    def state_dict(self):
        return {"at": torch.tensor(self.progress["at"]), "extra": (np.arange(2), b"x")}

    def load_state_dict(self, state):
        self.progress["at"] = int(state["at"])


class Sharded(Files):
    def shard(self, count, index):
        return type(self)(self.files[index::count])


class Both(Stateful, Sharded):
    pass


class Buffered(Both):
    """Its state lacks the shuffle buffer, which draws from the global generator."""

    def __iter__(self):
        buffer = []
        for row in super().__iter__():
            buffer.append(row)
            if len(buffer) > 5:
                yield buffer.pop(random.randrange(6))
        yield from buffer


class OwnShuffle(Sharded):
    def __init__(self, files):
        super().__init__(files)
        self.generator = np.random.default_rng(1)

    def __iter__(self):
        return iter(self.generator.permutation(list(super().__iter__())).tolist())


def files_of(sizes):
    edges = [0, *itertools.accumulate(sizes)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


@pytest.mark.parametrize("kind", [Files, Stateful, Sharded, Both, Buffered, OwnShuffle])
@pytest.mark.parametrize("seed", range(10))
def test_each_sample_is_trained_once_an_epoch_under_any_plans_and_resumes(kind, seed):
    picker = random.Random(seed)
    sizes = [7, *(picker.randint(0, 15) for _ in range(picker.choice([0, 1, 3, 6, 11])))]
    size = sum(sizes)
    limit = picker.choice([None, picker.randint(1, size // 2)])
    spec = spec_of(seed=seed, **({"minibatches": limit} if limit else {"epochs": 2}))
    job = Job(lambda: task_of(kind(files_of(sizes))), spec)
    for waves in (picker.randint(1, 3), picker.randint(1, 4), 1000):
        job.attempt(random_plan(picker, spec), waves, late=picker.randint(0, 2))
    assert job.cursor.finished
    assert len(job.ids) == job.cursor.total == (4 * limit if limit else 2 * size)
    for start in range(0, len(job.ids), size):
        epoch = job.ids[start : start + size]
        assert len(set(epoch)) == len(epoch)


def test_shards_and_states_spare_reading_again():
    spec = spec_of()
    job = Job(lambda: task_of(Both(files_of([40] * 6))), spec)
    reads.clear()
    job.attempt(plan_of(spec, [4, 4]), waves=8).attempt(plan_of(spec, [6, 4, 2]))
    assert sorted(job.ids) == list(range(240))
    assert sum(count for row, count in reads.items() if row >= 80) <= 160 + 4  # two files are probed as well


def test_a_worker_that_runs_dry_helps_with_the_shards_that_are_left():
    spec = spec_of()
    job = Job(lambda: task_of(Both(files_of([8, 200]))), spec).attempt(plan_of(spec, [4, 4]))
    assert (job.renewals, len(job.waves)) == (1, 13)


@pytest.mark.parametrize(
    "shard", [lambda self, count, index: self, lambda self, index, count: self.files[index::count]]
)
def test_a_shard_method_that_does_not_divide_the_stream_is_not_used(shard):
    spec, kind = spec_of(), type("Odd", (Files,), {"shard": shard})
    job = Job(lambda: task_of(kind(files_of([20, 20]))), spec).attempt(plan_of(spec, [4, 4]))
    assert job.ids == list(range(40))
    assert "is not sharded, because shard(2, " in job.facts[0].notices[0]


def test_a_dry_worker_does_not_hurry_the_scheduler():
    class Sized(Sharded):
        def __len__(self):
            return 208

    spec = spec_of()
    job = Job(lambda: task_of(Sized(files_of([8, 200])), scheduler=print), spec).attempt(plan_of(spec, [4, 4]), late=1)
    trained = 0
    for minibatch in job.minibatches:
        assert not minibatch.samples.size or minibatch.samples.offset <= min(trained + 16, 207)
        trained += minibatch.samples.size
    assert sorted(job.ids) == list(range(208))


def test_synchronous_mode_keeps_the_streams_order_and_its_samples_per_step():
    spec = spec_of(epochs=2, sync={"mode": "synchronous"})
    job = Job(lambda: task_of(Both(files_of([5, 30, 15]))), spec).attempt(plan_of(spec, [4, 4]), waves=2)
    job.attempt(plan_of(spec, [3, 5, 4], samples_per_wave=16))
    assert job.ids == [*range(50)] * 2
    assert [sum(one.samples.size for one in wave) for wave in job.waves] == [16, 16, 16, 2] * 2


@pytest.mark.parametrize("loaders", [0, 2])
def test_endless_shards_are_read_evenly_and_a_resume_changes_nothing(loaders):
    class Endless(IterableDataset):
        first, step = 0, 1

        def shard(self, count, index):
            self.first, self.step = index, count

        def __iter__(self):
            return itertools.count(self.first, self.step)

    spec = spec_of(minibatches=40, loaderProcesses=loaders)
    plan = plan_of(spec, [4, 4])
    straight = Job(lambda: task_of(Endless()), spec).attempt(plan)
    assert sorted(straight.ids) == list(range(160))
    assert Job(lambda: task_of(Endless()), spec).attempt(plan, waves=3).attempt(plan).ids == straight.ids


def test_a_streams_own_seeded_generator_gives_a_plain_loops_samples():
    spec = spec_of(sync={"mode": "synchronous"})
    job = Job(lambda: task_of(OwnShuffle([range(30)])), spec).attempt(plan_of(spec, [4, 4]), waves=1)
    assert job.attempt(plan_of(spec, [8])).ids == list(OwnShuffle([range(30)]))


def test_a_scheduler_needs_a_length_or_minibatches():
    class Sized(Plain):
        def __len__(self):
            return 10

    def total(kind, **fields):
        job = Job(lambda: task_of(kind(lambda: range(10)), scheduler=print), spec_of(**fields))
        return job.attempt(plan_of(job.spec, [4]), waves=0).cursor.total

    assert (total(Sized, epochs=3), total(Plain, minibatches=7)) == (30, 28)
    with pytest.raises(HetPipeError, match=r"unknown length; set spec\.minibatches"):
        total(Plain)


@pytest.mark.parametrize("loaders", [0, 1])
def test_a_generator_that_raises_does_not_pass_for_the_end(loaders):
    spec = spec_of(loaderProcesses=loaders)
    job = Job(lambda: task_of(Plain(lambda: (row + 0 // (row - 21) for row in range(40)))), spec)
    with pytest.raises(BrokenStream, match=r"sample 21 of Task\.data raised ZeroDivisionError"):
        job.attempt(plan_of(spec, [4]))
    assert job.ids == list(range(16))


def test_an_iterator_that_goes_on_after_an_error_loses_one_minibatch():
    spec = spec_of()
    job = Job(lambda: task_of(Plain(lambda: map(lambda row: row + 0 // (row - 21), range(40)))), spec)  # noqa: C417
    job.attempt(plan_of(spec, [4, 4]), waves=2).attempt(plan_of(spec, [4]))
    assert job.ids == [*range(20), *range(24, 40)]
    assert [one.describe() for one in job.minibatches if one.error] == ["sample 21 of Task.data"]


def test_a_passing_fault_loses_nothing():
    faults = [ConnectionError()]

    def rows():
        for row in range(40):
            if row == 21 and faults:
                raise faults.pop()
            yield row

    assert Job(lambda: task_of(Plain(rows)), spec_of()).attempt(plan_of(spec_of(), [4])).ids == list(range(40))
    assert not faults


def test_a_stream_that_has_changed_is_not_resumed():
    rows, spec = list(range(60)), spec_of()
    job = Job(lambda: task_of(Plain(lambda: rows)), spec).attempt(plan_of(spec, [4]), waves=3)
    del rows[20]
    with pytest.raises(HetPipeError, match="no longer gives the same sample 24"):
        job.attempt(plan_of(spec, [4]))
    job.build = lambda: task_of(rows)
    with pytest.raises(HetPipeError, match="was a stream and is now a map-style data set"):
        job.attempt(plan_of(spec, [4]))


def test_streams_that_part_ways_later_are_refused():
    versions, spec = iter([range(60), [*range(20), *range(21, 60)]]), spec_of()
    job = Job(lambda: task_of(Plain(lambda rows=next(versions): rows)), spec)  # noqa: B008
    with pytest.raises(HetPipeError, match="differs between workers near its sample 32"):
        job.attempt(plan_of(spec, [4, 4]))


def test_a_stream_that_never_repeats_needs_minibatches():
    def build():
        return task_of(Plain(lambda: iter(np.random.default_rng().random, None)))

    with pytest.raises(HetPipeError, match="gives other samples each time"):
        Job(build, spec_of()).attempt(plan_of(spec_of(), [4]))
    spec = spec_of(minibatches=10)
    job = Job(build, spec).attempt(plan_of(spec, [4, 4]), waves=1).attempt(plan_of(spec, [4]))
    assert len(set(job.ids)) == 40
    assert "cannot ensure" in job.facts[0].notices[0]


def test_probing_sees_the_first_samples_and_leaves_the_stream_alone():
    task, spec = task_of(Stateful([range(1000)])), spec_of()
    view = probe_data(task, spec)
    assert load_batch(task, view, [3, len(view) - 1], 0).tolist() == [3, 255]
    assert first_samples(task, 0).tolist() == [0, 1]
    assert next(iter(task.data)) == 0


def test_probing_follows_a_sampler_and_names_or_avoids_a_bad_sample():
    task = task_of(
        {0: 0.0, 1: 1.0, 2: float("inf"), 3: torch.tensor(float("nan")), 9: 9.0}, sampler=lambda _: [1, 3, 4]
    )
    assert draw_samples(task, spec_of(skipMinibatches=1), 3) == [1.0] * 3
    with pytest.raises(RuntimeError, match=r"index 4 of Task\.data raised KeyError"):
        draw_samples(task, spec_of(), 3)


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    datasets = pytest.importorskip("datasets")
    folder = tmp_path_factory.mktemp("parquet")
    for number, rows in enumerate(files_of([30, 12, 25, 33])):
        datasets.Dataset.from_dict({"id": list(rows)}).to_parquet(folder / f"{number}.parquet", batch_size=7)
    files = sorted(map(str, folder.glob("*.parquet")))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(datasets.config, "SLEEP_TIME_ON_THREADS_SHUTDOWN", 0, raising=False)
        yield lambda: datasets.IterableDataset.from_parquet(files, cache_dir=str(folder / "cache"))


@pytest.mark.parametrize(
    ("change", "restores", "shards"),
    [
        (lambda stream: stream, True, 4),
        (lambda stream: stream.map(lambda rows: rows, batched=True, batch_size=5).with_format("torch"), True, 4),
        (lambda stream: stream.filter(lambda row: row["id"] % 3), True, 4),
        (lambda stream: stream.shuffle(seed=1, buffer_size=10), False, None),
        (lambda stream: stream.skip(10), True, 1),
    ],
    ids=["plain", "mapped", "filtered", "shuffled", "skipping"],
)
def test_hugging_face_streams_from_parquet(parquet, change, restores, shards):
    spec, expected = spec_of(epochs=2), [int(row["id"]) for row in change(parquet())]
    job = Job(lambda: task_of(change(parquet())), spec)
    job.attempt(plan_of(spec, [4, 4]), waves=2).attempt(plan_of(spec, [5, 4, 3]), waves=3, on_card=True)
    job.attempt(plan_of(spec, [4]))
    assert sorted(job.ids[: len(expected)]) == sorted(job.ids[len(expected) :]) == sorted(expected)
    assert job.facts[0].restores == restores
    assert shards in (None, len(job.saved["shards"]))


def test_a_shuffled_hugging_face_stream_keeps_its_own_order_in_synchronous_mode(parquet):
    spec, stream, expected = spec_of(epochs=2, sync={"mode": "synchronous"}), parquet().shuffle(3, buffer_size=9), []
    for epoch in range(2):
        stream.set_epoch(epoch)
        expected += [row["id"] for row in stream]
    job = Job(lambda: task_of(parquet().shuffle(3, buffer_size=9)), spec).attempt(plan_of(spec, [4, 4]), waves=2)
    assert job.attempt(plan_of(spec, [8])).ids == expected
    assert ids_of(job.minibatches[0]) != [0, 1, 2, 3]
