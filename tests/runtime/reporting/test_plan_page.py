import re

import pytest

from benchmarks.planner.cases import cluster, job
from hetpipe.reporting.plan_page import render_page
from hetpipe.reporting.terminal import print_plan
from hetpipe.reporting.timetable import MOST_PASSES
from hetpipe_core.planner import make_plan
from tests.core.planner.models import chain


def split_plan(batch, parts):
    pins = {"workers": 1, "stagesPerWorker": 2, "microbatches": parts}
    return make_plan(job(batch, plan=pins), cluster([("fast", 8000, 2)]), chain())


def test_the_terminal_and_the_page_show_microbatches(capsys):
    plan = split_plan(8, 4)
    print_plan(plan)
    page = render_page("demo", plan)
    assert "8 in 4 parts" in capsys.readouterr().out and "8 in 4 parts" in page
    drawn = re.findall(r"<title>((?:forward|backward|optimizer step) [\d.]+):", page)
    first = [f"{direction} 1.{part}" for direction in ("forward", "backward") for part in range(1, 5)]
    assert [drawn.count(each) for each in (*first, "optimizer step 1")] == [2] * 9
    assert drawn.index("optimizer step 1") < drawn.index("forward 2.1")


@pytest.mark.parametrize("parts", [2, 4096])
def test_the_timetable_stays_small(parts):
    assert 0 < render_page("demo", split_plan(4096, parts)).count('<rect class="forward"') <= MOST_PASSES / 2
