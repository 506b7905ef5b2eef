import pytest

from hetpipe.profiling import times


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr(times, "MOST_ROUNDS", times.FEWEST_ROUNDS)
