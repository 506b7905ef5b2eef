"""Bad samples, and user code that fails or hangs."""

import pytest

from hetpipe.checkpoint.reader import first_whole, list_checkpoints
from tests.runtime import habits
from tests.runtime.harness import (
    assert_same_weights,
    attempt_outcome,
    history_of,
    plain_loop,
    plan_for,
    spec_of,
    train,
)

NAMED = f"index {habits.BAD_SAMPLE} of Task.data"


def troubled(folder, trouble, norm=False, **fields):
    (folder / "strike").touch()
    return spec_of(habits.mixed, args={"trouble": trouble, "folder": str(folder), "norm": norm}, clipNorm=0, **fields)


@pytest.mark.parametrize(
    ("trouble", "mode", "workers", "layout"),
    [("raise", "synchronous", [2, 1], {}), ("nan", "wsp", [3], {"microbatches": 2})],
)
def test_a_failure_names_the_sample_and_keeps_the_last_good_wave(trouble, mode, workers, layout, tmp_path):
    spec = troubled(tmp_path, trouble, sync={"mode": mode})
    plan = plan_for(spec, workers, **layout)
    outcome = attempt_outcome(spec, plan, tmp_path / "out")
    assert outcome.reason == {"raise": "UserCode", "nan": "NotFinite"}[trouble] and outcome.process.startswith("stage")
    assert NAMED in outcome.message and "spec.skipMinibatches" in outcome.message
    assert trouble == "nan" or ("the file is cut short" in outcome.traceback and NAMED in outcome.traceback)
    assert 0 < first_whole(list_checkpoints(tmp_path / "out"), pytest.fail).state.history.samples < habits.SAMPLES
    (tmp_path / "strike").unlink()
    mended = train(spec, plan, tmp_path / "out")
    assert_same_weights(mended.weights, plain_loop(spec, plan.sync.samples_per_wave), 1e-9)


@pytest.mark.parametrize(
    ("trouble", "mode", "workers"), [("nan", "synchronous", [2, 2]), ("index", "wsp", [3]), ("raise", "wsp", [1])]
)
def test_skipping_equals_a_plain_loop_that_leaves_out_that_step(trouble, mode, workers, tmp_path):
    spec = troubled(tmp_path, trouble, epochs=2, skipMinibatches=2, sync={"mode": mode})
    plan = plan_for(spec, workers)
    trained = train(spec, plan, tmp_path / "out")
    expected = plain_loop(spec, plan.sync.samples_per_wave, skipping=[habits.BAD_SAMPLE])
    assert_same_weights(trained.weights, expected, 1e-9)
    skips = [row["message"] for row in history_of(tmp_path / "out") if row.get("event") == "skipped"]
    assert len(skips) == trained.summary["skipped"] == 2 and all(str(habits.BAD_SAMPLE) in text for text in skips)


def test_a_skipped_nan_spoils_no_statistics_and_the_allowance_lasts_over_attempts(tmp_path):
    spec = troubled(tmp_path, "nan", norm=True, epochs=2, skipMinibatches=2)
    plan = plan_for(spec, [3, 2], in_flight=3)
    assert all(weight.isfinite().all() for weight in train(spec, plan, tmp_path / "out").weights.values())
    outcome = attempt_outcome(spec.model_copy(update={"epochs": 3}), plan, tmp_path / "out")
    assert outcome.reason == "NotFinite" and "spec.skipMinibatches (2) is used up" in outcome.message


def test_a_stage_that_hangs_is_named_with_its_line(tmp_path):
    spec = troubled(tmp_path, "hang", stallSeconds=3, shuffle=False)
    outcome = attempt_outcome(spec, plan_for(spec, [1, 2]), tmp_path / "out")
    assert (outcome.reason, outcome.culprit) == ("Silent", "stage-1-0")
    assert "spec.stallSeconds" in outcome.message and "time.sleep(1e6)" in outcome.message
    assert "__getitem__" in outcome.traceback


def test_a_metric_that_fails_after_training_loses_none_of_it(tmp_path):
    spec = spec_of(habits.mixed, args={"metric": "fails"})
    outcome = attempt_outcome(spec, plan_for(spec, [1]), tmp_path)
    assert outcome.reason == "UserCode" and "no such label" in outcome.traceback
    assert first_whole(list_checkpoints(tmp_path), pytest.fail).state.history.samples == habits.SAMPLES
