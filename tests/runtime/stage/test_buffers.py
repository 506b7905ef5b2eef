from types import SimpleNamespace

import torch
from hypothesis import given
from hypothesis import strategies as st

from hetpipe.coordinator.waves import merge_buffer
from hetpipe.stage.buffers import BufferAverage, rebased

POSITIVE = st.floats(2**-10, 2**10).map(lambda number: torch.tensor(number, dtype=torch.float64))


def test_late_averages_keep_the_updates_made_since_and_end_exact():
    live = {"sum": torch.tensor(1.0), "count": torch.tensor(1)}
    average = BufferAverage(SimpleNamespace(changing_buffers=lambda: live))
    for _ in range(2):
        average.report()
        live["sum"] += 2
        live["count"] += 1
    average.apply({"sum": torch.tensor(11.0), "count": torch.tensor(5)})
    assert live == {"sum": 15, "count": 7}
    average.report()
    average.apply({"sum": torch.tensor(20.0), "count": torch.tensor(6)})
    assert live == {"sum": 22, "count": 7}
    average.apply({"sum": torch.tensor(0.3), "count": torch.tensor(9)})
    assert live == {"sum": torch.tensor(0.3), "count": 9}


@given(value=POSITIVE, reported=POSITIVE, average=POSITIVE)
def test_a_variance_stays_positive(value, reported, average):
    assert rebased(value, reported, average) > 0


def test_a_nan_from_one_worker_does_not_reach_the_others():
    values = [(torch.tensor([1.0, torch.nan, -torch.inf]), 1), (torch.tensor([5.0, 2.0, -torch.inf]), 3)]
    assert merge_buffer(values).tolist() == [4, 2, -torch.inf]
