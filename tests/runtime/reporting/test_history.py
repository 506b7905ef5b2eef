"""`history.jsonl` over the attempts of a job."""

import json
import shutil

import pytest

from tests.runtime.reporting.histories import V1, add_all, open_history, wave


def stored(out):
    return [json.loads(line) for line in (out / "history.jsonl").read_text().splitlines()]


@pytest.mark.parametrize(("recorded", "kept"), [(0, 0), (2, 2), (3, 3), (9, 3)])
def test_a_resume_drops_the_rows_after_its_checkpoint_and_a_torn_line(recorded, kept, tmp_path):
    rows = [wave(4, 3.0), wave(8, 2.0), wave(12, 1.0)]
    add_all(open_history(tmp_path), rows)
    with (tmp_path / "history.jsonl").open("a") as file:
        file.write('{"samples": 16, "sec')
    history = open_history(tmp_path, rows=recorded)
    assert history.rows == kept
    add_all(history, [wave(16, 0.5)])
    assert history.rows == kept + 1
    assert stored(tmp_path) == [*rows[:kept], wave(16, 0.5)]


def test_a_job_that_continues_another_brings_its_rows(tmp_path):
    parent, child = tmp_path / "parent", tmp_path / "child"
    rows = [wave(4, 3.0), wave(8, 2.0), wave(12, 1.0)]
    add_all(open_history(parent), rows)
    shutil.copytree(V1 / "checkpoint", parent / "checkpoints/000001")
    add_all(open_history(child, rows=2, resume_dir=parent), [wave(12, 9.0)])
    assert stored(child) == [*rows[:2], wave(12, 9.0)]
    assert stored(parent) == rows


def test_the_file_is_strict_json_and_the_stored_spec_has_no_pod_template(tmp_path):
    template = {"spec": {"containers": [{"name": "hetpipe", "env": [{"name": "TOKEN", "value": "private"}]}]}}
    add_all(open_history(tmp_path, podTemplate=template), [wave(4, float("nan"))])
    assert stored(tmp_path) == [wave(4, None)]
    settings = (tmp_path / "spec.json").read_text()
    assert json.loads(settings)["args"] == {"lr": 0.5} and "private" not in settings
