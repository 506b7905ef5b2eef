import tracemalloc

import numpy as np
import pytest

from hetpipe.data.order import LARGEST_TABLE, epoch_indices
from tests.runtime.data.jobs import Job, plan_of, spec_of, task_of


@pytest.mark.parametrize("size", [1, 2, 3, 16, 17, 1000, 4097, LARGEST_TABLE + 1])
def test_the_computed_order_is_a_permutation_whatever_the_pieces(size):
    whole = epoch_indices("computed", 7, 2, size, 0, size)
    assert sorted(whole) == list(range(size))
    assert epoch_indices("computed", 7, 2, size, size // 3, size // 2) == whole[size // 3 : size // 2]


def test_the_computed_order_is_a_good_shuffle():
    size, count = 3_000_000, 64_000
    orders = np.array(
        [epoch_indices("computed", seed, epoch, size, 0, count) for seed, epoch in [(0, 0), (0, 1), (1, 0)]]
    )
    series = [*orders[:, 1:], *orders[:, :-1], np.arange(count - 1)]
    assert np.abs(np.corrcoef(series) - np.eye(len(series))).max() < 0.02
    for digits in (orders[0] * 8 // size, orders[0] % 8):
        pairs = np.bincount(digits[::2] * 8 + digits[1::2])
        assert 30 < ((pairs - 500) ** 2 / 500).sum() < 110  # chi-squared with 63 degrees of freedom


def test_the_orders_that_checkpoints_rely_on_never_change():
    assert epoch_indices("computed", 1, 2, 5_000_000_000, 4_999_999_997, 5_000_000_000) == [
        2983034263,
        4293673084,
        1386364519,
    ]
    assert epoch_indices("table", 1, 2, 10, 0, 10) == [6, 5, 4, 2, 1, 9, 0, 3, 8, 7]


def test_five_billion_samples_take_no_memory():
    spec = spec_of()
    tracemalloc.start()
    job = Job(lambda: task_of(range(5_000_000_000)), spec).attempt(plan_of(spec, [4, 4]), waves=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 << 20
    assert len(set(job.ids)) == 64
    assert max(job.ids) > 2**32


def test_a_checkpoint_of_release_1_keeps_its_order_through_later_checkpoints():
    size, spec = LARGEST_TABLE + 5, spec_of(seed=3)
    job = Job(lambda: task_of(range(size)), spec, samples=40)
    job.attempt(plan_of(spec, [4]), waves=2).attempt(plan_of(spec, [5, 3]), waves=1)
    assert job.ids == np.random.RandomState([3, 0]).permutation(size)[40:72].tolist()
