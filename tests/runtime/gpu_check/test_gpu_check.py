"""The code of `make gpu-check`, small and on the CPU."""

import json

import pytest
import torch

from hetpipe.gpu_check import correctness, probe
from hetpipe.gpu_check.__main__ import CHECKS, main

QUICK = ["equality", "out-of-memory"]


@pytest.fixture(autouse=True)
def threads_kept():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def findings(tmp_path, *flags):
    status = main([*flags, "--out", str(tmp_path / "report.json")])
    return status, json.loads((tmp_path / "report.json").read_text())["findings"]


@pytest.mark.parametrize(
    "checks", [QUICK, *(pytest.param([check], marks=pytest.mark.slow) for check in CHECKS if check not in QUICK)]
)
def test_the_checks_pass_on_the_cpu(checks, tmp_path, capsys):
    status, rows = findings(tmp_path, "--cpu", "--only", *checks)
    assert (status, [row for row in rows if row["met"] is False]) == (0, [])
    assert {row["check"] for row in rows if row["met"]} == set(checks)
    assert "Verdict" in capsys.readouterr().out


def test_a_gap_or_an_error_fails_the_run_and_the_other_checks_go_on(tmp_path, monkeypatch):
    def apart(bench):
        yield correctness.largest_gap("weights", {"w": torch.tensor([0.0, float("nan")])}, {"w": torch.zeros(2)})

    monkeypatch.setitem(CHECKS, "equality", lambda bench: 1 / 0)
    monkeypatch.setitem(CHECKS, "resuming", apart)
    status, rows = findings(tmp_path, "--cpu", "--only", "equality", "resuming")
    assert (status, [row["met"] for row in rows]) == (1, [False, False])


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_it_never_falls_back_to_the_cpu(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    with pytest.raises(SystemExit):
        findings(tmp_path)
    assert "finds no GPU" in capsys.readouterr().err


@pytest.mark.parametrize("masked", [False, True])
def test_the_probe_sees_a_mask_and_each_wait(masked, tmp_path, monkeypatch):
    def synchronize():
        """There may be no card to wait for."""

    monkeypatch.setattr(torch.cuda, "synchronize", synchronize)
    model, x = torch.nn.Linear(4, 4), torch.ones(1, 1, 3, 4)
    optimizer = torch.optim.SGD(model.parameters())
    scheduler = probe.StageObserver(str(tmp_path), model).scheduler(optimizer, probe.STEPS)
    for _ in range(probe.STEPS):
        torch.nn.functional.scaled_dot_product_attention(x, x, x, torch.zeros(3, 3) if masked else None)
        torch.cuda.synchronize()
        optimizer.step()
        scheduler.step()
    (readings,) = probe.read_folder(tmp_path)
    assert (readings.synchronisations, "a mask" in readings.attention) == (1, masked)
