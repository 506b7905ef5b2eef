"""When the isotropic merge applies, and with what factor."""

import pytest

from hetpipe_core.wsp.merge import isotropic_factor, reshapes


def test_only_several_workers_under_the_isotropic_merge_reshape():
    cases = [(merge, workers) for merge in ("isotropic", "average", "sum") for workers in (1, 2)]
    assert [case for case in cases if reshapes(*case)] == [("isotropic", 2)]


def test_the_factor_grows_with_the_workers_and_never_passes_two():
    factors = [isotropic_factor(workers) for workers in (1, 2, 4, 8, 9, 1000)]
    assert factors == pytest.approx([1, 1.26, 1.59, 2, 2, 2], abs=0.005)
