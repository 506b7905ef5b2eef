"""Which merge rule a plan gets, for a new job and for a stored one."""

import pytest

from hetpipe_core.api.job import JobSpec
from hetpipe_core.formats.plan import FIRST_RULE, MergeRule, keep_rule, read_plan, resolve_sync
from tests.core.wsp.test_routes import plan_of

ROUNDED = MergeRule("isotropic", "int4")


def spec_with(**sync):
    return JobSpec(task="a:b", batch_size=1, sync=sync)


@pytest.mark.parametrize(
    ("sync", "merge"),
    [({}, "isotropic"), ({"clockDistance": 1}, "average"), ({"weightVersion": "uniform"}, "average")],
)
def test_a_new_job_is_compressed_and_isotropic_unless_its_merges_land_late(sync, merge):
    assert resolve_sync(spec_with(**sync), 2, 8).rule == (merge, "int4")


def test_release_1_gets_a_rule_that_it_runs_and_no_key_that_it_lacks():
    sync = resolve_sync(spec_with(), 2, 8, plan_version=1)
    assert sync.suits_release_1
    assert "compression" not in sync.to_json()


def test_synchronous_mode_is_exact_unless_the_spec_itself_asks():
    assert resolve_sync(keep_rule(spec_with(mode="synchronous"), ROUNDED), 2, 8).rule == FIRST_RULE
    assert resolve_sync(spec_with(mode="synchronous", compression="int8"), 2, 8).rule == ("average", "int8")


@pytest.mark.parametrize(
    ("sync", "earlier", "rule"),
    [
        ({}, FIRST_RULE, FIRST_RULE),
        ({}, ROUNDED, ROUNDED),
        ({}, MergeRule("sum", "int8"), ("sum", "int8")),
        ({"merge": "sum"}, FIRST_RULE, ("sum", "none")),
        ({"compression": "none"}, ROUNDED, ("isotropic", "none")),
    ],
)
def test_a_stored_job_keeps_its_rule_where_its_spec_names_none(sync, earlier, rule):
    spec = spec_with(**sync)
    assert resolve_sync(keep_rule(spec, earlier), 2, 8).rule == rule
    plan = read_plan(plan_of([[(0, 9)], [(1, 9)]], [[(0, 9)]]).under_rule(spec, earlier).to_json())
    assert (plan.sync.rule, plan.sync.staggered) == (rule, rule[0] != "sum")
    assert plan.format_version == (1 if rule in (FIRST_RULE, ("sum", "none")) else 2)
