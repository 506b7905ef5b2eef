"""What a plan tells its readers: its version, its division and the size of its checkpoints."""

import pytest

from benchmarks.planner.cases import cluster, job
from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import read_plan
from hetpipe_core.planner import NoPlanError, make_plan
from tests.core.planner.models import MIB, chain, with_layer

PAIR = cluster([("fast", 8000, 2)])


@pytest.mark.parametrize(("division", "version"), [("operators", 1), ("blocks", 2)])
def test_only_what_release_1_would_misread_gets_version_2(division, version):
    plan = make_plan(job(4), PAIR, chain(division=division))
    assert (plan.format_version, plan.division) == (version, division)
    assert read_plan(plan.to_json()) == plan


def test_release_1_is_given_neither_blocks_nor_microbatches():
    with pytest.raises(NoPlanError, match="rebuild that image") as caught:
        make_plan(job(4), PAIR, chain(division="blocks"), plan_version=1)
    assert caught.value.finer_cuts_may_help
    with pytest.raises(HetPipeError, match=r"plan\.microbatches"):
        make_plan(job(4, plan={"microbatches": 2}), PAIR, chain(), plan_version=1)


@pytest.mark.parametrize(
    ("fields", "profile", "may_help"),
    [
        ({"plan": {"stagesPerWorker": 2}}, chain(layers=1, division="blocks"), True),
        ({}, with_layer(chain(division="blocks"), 3, parameter_bytes=2000 * MIB), True),
        ({}, with_layer(chain(), 3, parameter_bytes=2000 * MIB), False),
        ({}, chain(weights_mib=1000, division="blocks"), False),
    ],
)
def test_a_refusal_says_whether_finer_cuts_may_help(fields, profile, may_help):
    with pytest.raises(NoPlanError) as caught:
        make_plan(job(4, **fields), PAIR, profile)
    assert caught.value.finer_cuts_may_help is may_help


@pytest.mark.parametrize(
    ("fields", "version", "mib"),
    [
        ({}, 2, 10 + 20 + 2 * 10),
        ({"ema": 0.99}, 2, 10 + 20 + 2 * 10 + 10),
        ({"sync": {"waveLength": 1}}, 2, 10 + 20 + 2 * 2 * 10),
        ({}, 1, 100 + 2 * 2 * 10),
    ],
)
def test_the_size_of_a_checkpoint(fields, version, mib):
    profile = with_layer(chain(layers=1, weights_mib=100), 0, trainable_values=10 * MIB // 4, source_bytes=70 * MIB)
    spec = job(4, plan={"workers": 2}, **{"sync": {"waveLength": 2}} | fields)
    assert make_plan(spec, PAIR, profile, plan_version=version).checkpoint_mib == mib
