import json
import shutil

import pytest
import torch
from safetensors.torch import load_file

from hetpipe.checkpoint.folder import OutputFolder
from hetpipe.checkpoint.reader import first_whole, list_checkpoints
from hetpipe.checkpoint.writer import CheckpointWriter
from hetpipe.cli import main
from hetpipe.failures import Failure
from hetpipe_core.errors import HetPipeError
from tests.runtime import tasks
from tests.runtime.harness import assert_same_weights, attempt_outcome, launch, plan_for, run_until, spec_of, train


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """An output folder after three runs of a job, each an epoch longer."""
    out = tmp_path_factory.mktemp("finished")
    for epochs in (1, 2, 3):
        spec = spec_of(tasks.saving, epochs=epochs, evaluation={"everyMinibatches": 10})
        train(spec, plan_for(spec, [1, 1] if epochs < 3 else [3, 1], in_flight=2), out)
    return out


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def test_results(finished):
    weights = load_file(finished / "model.safetensors")
    tasks.saving().model.load_state_dict(weights)
    assert torch.equal(weights["3.weight"], weights["9.weight"])
    assert json.loads((finished / "note.json").read_text()) == weights["0.bias"].tolist()
    summary = json.loads((finished / "summary.json").read_text())
    assert (summary["samples"], summary["minibatches"]) == (183, 48)
    assert [entry["samples"] for entry in summary["evaluations"]] == [0, 48, 61, 93, 122, 170, 183]
    assert [path.name for path in list_checkpoints(finished)] == ["000003", "000002"]


def test_a_tied_weight_is_stored_once_with_one_optimizer_state(finished):
    saved = first_whole(list_checkpoints(finished), pytest.fail)
    keys = [key for key, _ in saved.tensors(lambda key: "/3.weight" in key or "/9.weight" in key)]
    assert saved.state.aliases == {"9.weight": "3.weight"}
    assert sorted(key for key in keys if key.endswith(("weight", "exp_avg"))) == [
        "optimizer/0/3.weight/state/exp_avg",
        "weights/3.weight",
    ]


def test_export_takes_a_folder_or_one_checkpoint(finished, tmp_path, capsys):
    assert main(["export", str(finished), "--out", str(tmp_path)]) == 0
    assert_same_weights(load_file(tmp_path / "model.safetensors"), load_file(finished / "model.safetensors"), 0)
    assert main(["export", str(finished / "checkpoints/000002"), "--out", str(tmp_path / "earlier")]) == 0
    assert "after 122 samples" in capsys.readouterr().out
    assert main(["export", str(tmp_path)]) == 1
    assert "there is no checkpoint" in capsys.readouterr().err


DAMAGE = {
    "a flipped bit": lambda path: path.write_bytes(
        (data := path.read_bytes())[:-9] + bytes([data[-9] ^ 1]) + data[-8:]
    ),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "emptied": lambda path: path.write_bytes(b""),
    "missing": lambda path: path.unlink(),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["part-00000.safetensors", "checkpoint.json", "SHA256SUMS"])
def test_any_damage_falls_back_with_a_warning(out, name, damage):
    DAMAGE[damage](out / "checkpoints/000003" / name)
    warnings = []
    assert first_whole(list_checkpoints(out), warnings.append).path.name == "000002"
    assert len(warnings) == 1 and "000003 is damaged" in warnings[0]
    DAMAGE[damage](out / "checkpoints/000002" / name)
    with pytest.raises(HetPipeError, match="no checkpoint is whole"):
        first_whole(list_checkpoints(out), warnings.append)


def test_a_job_goes_on_from_before_a_damaged_checkpoint_and_keeps_two_whole_ones(out):
    DAMAGE["cut short"](out / "checkpoints/000003/part-00000.safetensors")
    spec = spec_of(tasks.saving, epochs=3)
    progress = attempt_outcome(spec, plan_for(spec, [1]), out).progress
    assert progress.samples == 183 and "000003 is damaged" in progress.warnings[0]
    assert [path.name for path in list_checkpoints(out)] == ["000004", "000003", "000002"]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"args": {"width": 13}}, "0.weight has shape [12, 6] in the checkpoint and [13, 6] in the model"),
        ({"args": {"tied": True}, "seed": 1}, "spec.seed was 0 and is now 1"),
    ],
)
def test_resuming_something_else_is_refused_by_name(finished, tmp_path, fields, words):
    fields["args"]["tied"] = True
    spec = spec_of(tasks.mlp, **fields)
    outcome = attempt_outcome(spec, plan_for(spec, [1]), tmp_path, resume_dir=str(finished))
    assert outcome.reason == "Refused" and words in outcome.message


def attempt_for(out, **fields):
    spec = spec_of(tasks.mlp)
    return launch(spec, plan_for(spec, [1]), out, **fields).attempt


def test_another_jobs_folder_is_refused_unless_it_is_named_and_its_checkpoints_are_never_removed(out):
    with pytest.raises(HetPipeError, match="written by another job"):
        OutputFolder(attempt_for(out, owner="other"))
    folder = OutputFolder(attempt_for(out, owner="other", resume_dir=str(out / "checkpoints/000002")))
    saved = folder.resume_point(pytest.fail)
    assert saved.path.name == "000002"
    for _ in range(3):
        folder.commit(folder.new_checkpoint(), saved.state.model_copy(update={"owner": "other"}))
    assert [path.name for path in list_checkpoints(out)] == ["000006", "000005", "000003", "000002"]
    assert folder.resume_point(pytest.fail).path.name == "000006"


def test_a_model_that_no_job_wrote_is_not_overwritten(tmp_path):
    (tmp_path / "model.safetensors").write_text("precious")
    with pytest.raises(HetPipeError, match="that no job wrote"):
        OutputFolder(attempt_for(tmp_path))


def test_an_earlier_attempt_cannot_write_once_a_later_one_has_started(out):
    earlier = OutputFolder(attempt_for(out, number=1))
    state, writer = earlier.resume_point(pytest.fail).state, earlier.new_checkpoint()
    OutputFolder(attempt_for(out, number=2))
    with pytest.raises(Failure):
        earlier.commit(writer, state)
    with pytest.raises(Failure, match="later attempt"):
        earlier.new_checkpoint()
    with pytest.raises(Failure, match="later attempt"):
        OutputFolder(attempt_for(out, number=1))
    assert sorted(path.name for path in (out / "checkpoints").iterdir()) == ["000002", "000003"]


def test_a_job_whose_folder_is_deleted_says_so(tmp_path):
    spec = spec_of(tasks.mlp, epochs=10_000)
    with launch(spec, plan_for(spec, [1]), tmp_path / "out") as attempt:
        run_until(attempt, lambda progress: progress.samples > 0)
        shutil.rmtree((tmp_path / "out").rename(tmp_path / "gone"), ignore_errors=True)
        outcome = attempt.wait()
    assert outcome.reason == "Storage" and "was deleted while the job ran" in outcome.message
    assert not (tmp_path / "out").exists()


def test_a_checkpoint_from_a_later_version_is_refused_not_passed_over(out):
    state = first_whole(list_checkpoints(out), pytest.fail).state
    CheckpointWriter(out / "checkpoints/000004").seal(state.model_copy(update={"format_version": 99}))
    with pytest.raises(HetPipeError, match="format version 99"):
        first_whole(list_checkpoints(out), pytest.fail)
