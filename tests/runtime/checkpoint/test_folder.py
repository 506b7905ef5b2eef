"""The output folder's rules, on a disk and on a real S3 server."""

import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from hetpipe.checkpoint import appending, logs
from hetpipe.checkpoint.format import Evaluated, History
from hetpipe.checkpoint.locations import locate, remove_folder
from hetpipe.checkpoint.reader import list_checkpoints, read_state
from hetpipe.failures import Failure
from hetpipe_core.errors import HetPipeError
from tests.apiserver import wait_for
from tests.runtime.checkpoint.folders import checkpoint_folders, claim, commit, state_at

BY_LOSS = {"keepBest": "evalLoss"}


def kept(place):
    return [read_state(path).history.samples for path in list_checkpoints(locate(place))]


def test_parts_from_several_threads_come_back_whole(place):
    tensors = {f"weights/{index}": torch.randn(index, 3) for index in range(12)}
    folder = claim(place)
    writer = folder.new_checkpoint()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: writer.add({key: tensors[key]}), tensors))
    assert kept(place) == []
    folder.commit(writer, state_at(5))
    saved = claim(place, number=2).resume_point(pytest.fail)
    torch.testing.assert_close(dict(saved.tensors(lambda _: True)), tensors, rtol=0, atol=0)
    assert saved.weight_shapes()["7"] == [7, 3]


def test_the_newest_and_the_best_stay_through_any_attempts(place):
    chance = random.Random(0)
    options = {"checkpoint": BY_LOSS | {"keep": 2}}
    folder, best = claim(place, **options), set()
    for samples in range(1, 16):
        if chance.random() < 0.4:
            folder = claim(place, number=samples, **options)
            folder.resume_point(pytest.fail)
        is_best = chance.random() < 0.25
        commit(folder, samples, best=is_best)
        best = {samples} if is_best else best
        assert kept(place) == sorted({samples, max(1, samples - 1), *best}, reverse=True)
    assert best and read_state(folder.best).history.samples in best


def test_a_best_checkpoint_whose_attempt_died_before_marking_it_is_still_the_best(place, monkeypatch):
    folder = claim(place, checkpoint=BY_LOSS)
    commit(folder, 1, best=True)
    monkeypatch.setattr(folder, "_write_best_mark", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        commit(folder, 2, best=True)
    later = claim(place, number=2, checkpoint=BY_LOSS)
    assert later.resume_point(pytest.fail).path == later.best


def test_a_job_inherits_its_parents_files_and_its_best_by_the_same_measure(place, tmp_path):
    parent = claim(place, checkpoint=BY_LOSS)
    first = commit(parent, 1, best=True)
    commit(parent, 2)
    parent.put("history.jsonl", b"rows")
    for number, (measure, best) in enumerate([("evalLoss", first.path), ("max:accuracy", None)]):
        child = claim(tmp_path / str(number), owner="child", resume_from=place, checkpoint={"keepBest": measure})
        assert child.resume_point(pytest.fail).state.history.samples == 2
        assert (child.best, child.read_parent("history.jsonl")) == (best, b"rows")
    assert parent.read_parent("history.jsonl") is None


def test_a_job_whose_parents_best_is_gone_says_so_and_keeps_the_best_of_its_own(tmp_path):
    parent, warnings = claim(tmp_path / "parent", checkpoint=BY_LOSS), []
    best = commit(parent, 1, best=True)
    evaluated = Evaluated(samples=1, seconds=0, eval_loss=1, metrics={})
    parent.commit(
        parent.new_checkpoint(), state_at(2).model_copy(update={"history": History(samples=2, evaluations=[evaluated])})
    )
    shutil.rmtree(best.path)
    child = claim(tmp_path / "child", owner="child", resume_from=tmp_path / "parent", checkpoint=BY_LOSS)
    child.resume_point(warnings.append)
    assert (child.best, child.best_since) == (None, 3)
    assert "keepBest chooses among later ones" in warnings[0]


def test_going_back_to_earlier_args_goes_on_from_the_folders_newest_checkpoint(tmp_path):
    commit(claim(tmp_path, owner="first"), 1)
    commit(claim(tmp_path, owner="second", resume_from=tmp_path), 2)
    again = claim(tmp_path, owner="first", resume_from=tmp_path)
    assert again.resume_point(pytest.fail).state.history.samples == 2


def test_an_attempt_that_is_taken_over_in_the_middle_of_any_write_changes_nothing(place):
    earlier = claim(place)
    commit(earlier, 1)
    writer = earlier.new_checkpoint()
    writer.add({"weights/w": torch.zeros(1)})
    later = []

    def overtaken():
        yield b"ear"
        later.append(claim(place, number=2))
        later[0].put("model.safetensors", b"later")
        later[0].put("history.jsonl", b"later\n")
        commit(later[0], 3)
        yield b"lier"

    def append():
        earlier.append("history.jsonl", b"earlier\n")
        earlier.flush()

    def finish_checkpoint():
        writer.add({"weights/v": torch.zeros(1)})
        earlier.commit(writer, state_at(2))

    for write in (lambda: earlier.put_blocks("model.safetensors", 7, overtaken), finish_checkpoint, append):
        with pytest.raises(Failure, match="later attempt") as failure:
            write()
        assert failure.value.reason == "PeerLost"
    assert (later[0].read("model.safetensors"), later[0].read("history.jsonl")) == (b"later", b"later\n")
    assert kept(place) == [3, 1]
    assert later[0].resume_point(pytest.fail).weight_shapes() == {"w": [1]}
    commit(later[0], 4)
    assert len(checkpoint_folders(place)) == 2


def test_on_a_disk_an_attempt_that_has_passed_its_last_check_is_still_shut_out(tmp_path, monkeypatch):
    earlier, check = claim(tmp_path), []
    monkeypatch.setattr(earlier, "check_claim", lambda: check.append(claim(tmp_path, number=2)))
    with pytest.raises(Failure, match="later attempt"):
        earlier.put("model.safetensors", b"earlier")
    assert check[0].read("model.safetensors") is None


def test_a_deleted_folder_is_reported_as_that_by_every_write(place):
    folder = claim(place)
    writer = folder.new_checkpoint()
    remove_folder(locate(place), "owner.json")
    writes = [
        folder.new_checkpoint,
        lambda: folder.commit(writer, state_at(1)),
        lambda: folder.put("logs/server-0.log", b""),
        lambda: folder.put("summary.json", b""),
        lambda: (folder.append("history.jsonl", b"\n"), folder.flush()),
    ]
    for write in writes:
        with pytest.raises(Failure, match="was deleted while the job ran") as failure:
            write()
        assert failure.value.reason == "Storage"
    assert kept(place) == []


def test_another_jobs_folder_is_refused_with_the_way_to_go_on(place):
    claim(place)
    with pytest.raises(HetPipeError, match=r"written by another job.*checkpoint\.resumeFrom"):
        claim(place, owner="other")


def test_appended_rows_are_durable_with_the_next_checkpoint_and_seen_before_it(place, monkeypatch):
    monkeypatch.setattr(appending, "UPLOAD_SECONDS", 0.05)
    folder, path = claim(place), locate(place) / "history.jsonl"
    folder.put("history.jsonl", b"0\n")
    folder.append("history.jsonl", b"1\n")
    wait_for(lambda: path.read_bytes() == b"0\n1\n", "the row")
    monkeypatch.setattr(appending, "UPLOAD_SECONDS", 1000)
    folder.append("history.jsonl", b"2\n")
    commit(folder, 1)
    assert path.read_bytes() == b"0\n1\n2\n"
    folder.put("history.jsonl", b"")
    folder.append("history.jsonl", b"3\n")
    assert folder.read("history.jsonl") == b"3\n"


def test_logs_keep_their_start_and_their_end_through_attempts_within_a_bound(place):
    for number in (1, 2, 3):
        folder = claim(place, number=number)
        kept_logs = logs.ProcessLogs(folder)
        for block in range(10):
            kept_logs.add("stage-0-0", "".join(f"line {number} {block} {line:05} 語\n" for line in range(5000)))
        kept_logs.flush()
    stored = folder.read("logs/stage-0-0.log")
    lines = stored.decode().splitlines()
    assert len(stored) < 513 << 10 and stored.count(logs.GAP) == 1
    assert lines[0].startswith("[attempt 1, ") and (lines[1], lines[-1]) == ("line 1 0 00000 語", "line 3 9 04999 語")
    assert {len(line) for line in lines if not line.startswith("[")} == {len(lines[1])}


@pytest.mark.parametrize("text", ["s3://", "s3:///a", "s3://bucket//a", "s3://bucket/../a", "s3://b/a?versionId=1"])
def test_a_url_that_names_no_folder_is_refused(text):
    with pytest.raises(HetPipeError, match="is not the URL of a folder"):
        locate(text)


def test_an_unknown_kind_of_storage_is_named():
    with pytest.raises(HetPipeError, match="s4://bucket/a cannot be opened"):
        locate("s4://bucket/a").exists()
