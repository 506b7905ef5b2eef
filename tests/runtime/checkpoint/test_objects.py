"""Outages and mistakes in object storage, against a real S3 server."""

import gc

import pytest
import torch
from safetensors.torch import load_file

from hetpipe.checkpoint import objects
from hetpipe.checkpoint.locations import locate
from hetpipe.checkpoint.results import write_results
from hetpipe.cli import main
from hetpipe.failures import Failure
from tests.runtime.checkpoint.folders import checkpoint_folders, claim, commit

MIB = 1 << 20
LARGE = {"weights/w": torch.arange(3 * MIB, dtype=torch.int32)}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """So that LARGE goes up in three."""
    monkeypatch.setattr(objects, "_CHUNK_BYTES", 5 * MIB)


def test_a_short_outage_in_the_middle_of_a_part_or_of_the_result_is_ridden_out(url, relay, tmp_path):
    folder, outages = claim(url), relay.outages
    relay.fail_after(7 * MIB, seconds=0.5)
    saved = commit(folder, 1, LARGE)
    relay.fail_after(7 * MIB, seconds=0.5)
    write_results(folder, saved, {}, task_saves=False)
    relay.fail_after(2000, seconds=0.5)
    assert main(["fetch", url, str(tmp_path), "--checkpoints"]) == 0
    assert relay.outages == outages + 3
    assert main(["export", str(tmp_path), "--out", str(tmp_path / "again")]) == 0
    for name in ("model.safetensors", "again"):
        assert torch.equal(load_file(tmp_path / name)["w"], LARGE["weights/w"])


def test_a_long_outage_fails_as_storage_and_loses_nothing(url, relay, tmp_path):
    folder = claim(url, network={"timeoutSeconds": 2})
    commit(folder, 1)
    relay.fail_after(7 * MIB)
    with pytest.raises(Failure, match="tried for 2 s") as failure:
        commit(folder, 2, {"weights/small": torch.ones(1), **LARGE})
    assert failure.value.reason == "Storage"
    with pytest.raises(Failure, match="tried for 2 s"):  # not taken for damage, nor for an empty folder
        folder.resume_point(pytest.fail)
    relay.restore()
    del failure
    gc.collect()
    assert [name for name, size in locate(url).file_sizes().items() if size > MIB] == []

    assert main(["fetch", url, str(tmp_path), "--checkpoints"]) == 0
    assert len(list((tmp_path / "checkpoints").iterdir())) == 1
    later = claim(url, number=2)
    assert later.resume_point(pytest.fail).state.history.samples == 1
    commit(later, 2)
    assert [name[:6] for name in checkpoint_folders(url)] == ["000001", "000003"]


def test_a_damaged_object_is_passed_over_with_a_warning(url):
    folder, warnings = claim(url), []
    commit(folder, 1)
    (commit(folder, 2).path / "part-00000.safetensors").unlink()
    assert folder.resume_point(warnings.append).state.history.samples == 1
    assert "part-00000.safetensors: it is missing" in warnings[0]


def test_wrong_credentials_are_named_at_once(url, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    objects._file_system.cache_clear()
    try:
        with pytest.raises(Failure, match="check the credentials"):
            claim(url)
    finally:
        objects._file_system.cache_clear()
