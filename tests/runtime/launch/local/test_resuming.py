"""What a checkpoint asks of the plan that resumes it."""

import json

import pytest

from hetpipe.checkpoint.format import layout_of
from hetpipe.checkpoint.reader import read_state
from hetpipe.launch.local import resuming
from hetpipe.reporting.settings import settings_of
from hetpipe_core.errors import HetPipeError
from tests.runtime import tasks
from tests.runtime.harness import plan_for, spec_of
from tests.runtime.reporting.histories import V1

SPEC = spec_of(tasks.mlp)


@pytest.fixture
def resume_point(tmp_path, monkeypatch):
    def find(plan, **fields):
        (tmp_path / "plan.json").write_text(plan.model_dump_json())
        (tmp_path / "spec.json").write_text(json.dumps(settings_of(SPEC)))
        state = read_state(V1 / "checkpoint").model_copy(update={"layout": layout_of(plan), **fields})
        monkeypatch.setattr(resuming, "read_state", lambda _: state)
        return resuming.find_resume_point([tmp_path / "checkpoints/000001"])

    return find


def test_a_job_that_was_cut_between_operators_is_profiled_so_again(resume_point):
    assert resume_point(plan_for(SPEC, [[1]]), division="operators").division == "operators"
    assert resume_point(plan_for(SPEC, [[1]]), division="blocks").division is None
    assert resume_point(plan_for(SPEC, [1]), division="operators").division is None


def test_optimizer_state_of_whole_stages_keeps_its_cuts(resume_point):
    stored, fresh = plan_for(SPEC, [[1]]), plan_for(SPEC, [[2]])
    assert resume_point(stored).pinned is None
    pinned = resume_point(stored, optimizer_extras=[{"0": {}}]).pinned
    assert pinned.choose(spec_of(tasks.mlp, epochs=2), fresh) == stored
    with pytest.raises(HetPipeError, match=r"set spec\.batchSize back"):
        pinned.choose(spec_of(tasks.mlp, batchSize=8), fresh)
    more_workers = plan_for(SPEC, [[1], [1]])
    assert pinned.choose(spec_of(tasks.mlp, plan={"workers": 2}), more_workers) == more_workers
