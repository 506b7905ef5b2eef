"""What a user takes away: the model's files from a job, `hetpipe export` and `hetpipe fetch`."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load, load_file, save_file
from torch import nn

import hetpipe
from hetpipe.checkpoint.results import write_results
from hetpipe.cli import main
from hetpipe.loading import load_task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe.weights.pages import FileMappings
from hetpipe_core.errors import HetPipeError
from tests.runtime.checkpoint.folders import claim, commit
from tests.runtime.harness import spec_of

BASE = {
    "base.weight": torch.arange(16.0).view(4, 4).bfloat16() / 7,
    "base.bias": torch.arange(4.0) / 3,
}
"""The model holds the first in 32 bits, so it is converted, and the second as it is."""
MASTER = torch.arange(16.0).view(4, 4) / 9
STORED = {"weights/head.weight": MASTER, "weights/head.bias": torch.ones(4), "weights/table": torch.arange(3)}
EXPECTED = {
    "base.weight": BASE["base.weight"].float(),
    "base.bias": BASE["base.bias"],
    "head.weight": MASTER.bfloat16(),
    "tied.weight": MASTER.bfloat16(),
    "head.bias": torch.ones(4),
    "table": torch.arange(3),
}
TRAINABLE = ("head.weight", "tied.weight", "head.bias")


def adapted(base: str, fails: bool = False):
    model = nn.Module()
    model.base = nn.Linear(4, 4, device="meta").requires_grad_(False)
    model.head, model.tied = nn.Linear(4, 4), nn.Linear(4, 4, bias=False)
    model.head.weight = model.tied.weight = nn.Parameter(torch.zeros(4, 4, dtype=torch.bfloat16))
    model.register_buffer("table", torch.zeros(3, dtype=torch.int64))

    def save(model, directory):
        (directory / "model.safetensors").write_bytes(b"")  # fatal, were the weights mapped from it
        if fails:
            raise ValueError("no tokenizer")
        state, mappings = model.state_dict(), FileMappings()
        unmapped = [name for name, tensor in state.items() if not mappings.find(tensor)]
        (directory / "own").mkdir()
        (directory / "own/unmapped.json").write_text(json.dumps(unmapped))
        save_file({name: tensor.clone() for name, tensor in state.items()}, directory / "own/whole")
        save_file({"head.bias": state["head.bias"]}, directory / "model.safetensors")

    return hetpipe.Task(model=model, data=[0], loss=print, optimizer=print, save=save, weights=base)


@pytest.fixture
def base(tmp_path):
    (tmp_path / "base").mkdir()
    save_file(BASE, tmp_path / "base/shard.safetensors")
    return tmp_path / "base/shard.safetensors"


@pytest.fixture
def finish(base):
    """Gives an output folder and its last checkpoint."""
    tensors = ModelTensors(load_task(spec_of(adapted, args={"base": str(base)})).model)
    sources = tensors.sources([name for name, key in tensors.keys.items() if key in BASE])
    assert sources.keys() == BASE.keys()
    fields = {
        "sources": sources,
        "aliases": {"tied.weight": "head.weight"},
        "trainable": ["head.weight", "head.bias"],
        "dtypes": {"head.weight": "torch.bfloat16"},
    }

    def finish(place, extra=None, fails=False, source=base, **spec):
        folder = claim(place, task=adapted, args={"base": str(source), "fails": fails}, **spec)
        if "checkpoint" in spec:
            commit(folder, 1, STORED | {"weights/head.bias": torch.zeros(4)}, best=True, **fields)
        return folder, commit(folder, 2, STORED | (extra or {}), **fields)

    return finish


def assert_exactly(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_results_and_exports_have_every_key_in_the_models_type(finish, place, tmp_path):
    options = {"checkpoint": {"keepBest": "evalLoss", "keep": 1}}
    folder, saved = finish(place, {"ema/head.weight": MASTER / 2}, **options)
    write_results(folder, saved, {"samples": 2}, task_saves=False)
    averaged = EXPECTED | dict.fromkeys(["head.weight", "tied.weight"], (MASTER / 2).bfloat16())
    best = EXPECTED | {"head.bias": torch.zeros(4)}
    assert saved.weight_shapes().keys() == EXPECTED.keys() - {"tied.weight"}
    assert json.loads(folder.read("summary.json")) == {"samples": 2}

    assert main(["export", place, "--out", str(tmp_path)]) == 0
    assert main(["export", place, "--best", "--out", str(tmp_path / "model-best.safetensors")]) == 0
    for name, expected in {"model": EXPECTED, "model-ema": averaged, "model-best": best}.items():
        assert_exactly(load(folder.read(f"{name}.safetensors")), expected)
        assert_exactly(load_file(tmp_path / f"{name}.safetensors"), expected)


def test_only_the_trainable_weights_need_no_source_file(finish, base, tmp_path):
    folder, saved = finish(tmp_path / "out", output={"weights": "trainable"})
    base.unlink()
    write_results(folder, saved, {}, task_saves=False)
    assert main(["export", str(tmp_path / "out"), "--weights=trainable", "--out", str(tmp_path)]) == 0
    for directory in (tmp_path, tmp_path / "out"):
        assert_exactly(load_file(directory / "model.safetensors"), {name: EXPECTED[name] for name in TRAINABLE})


def test_a_source_file_that_moved_or_changed_is_named_and_can_be_pointed_to(finish, base, tmp_path, capsys):
    finish(tmp_path / "out")
    export = ["export", str(tmp_path / "copy"), "--out", str(tmp_path / "result")]
    (tmp_path / "moved/deeper").mkdir(parents=True)
    base.rename(tmp_path / "moved/deeper/renamed.safetensors")
    assert main(["fetch", f"file://{tmp_path}/out", str(tmp_path / "copy"), "--checkpoints"]) == 0
    assert str(base) in capsys.readouterr().err
    assert main(export) == 1
    assert str(base) in (said := capsys.readouterr().err) and "--weights-from" in said

    other = tmp_path / "moved/another.safetensors"
    save_file({name: tensor + 1 for name, tensor in BASE.items()}, other)
    assert main([*export, "--weights-from", str(other)]) == 1
    assert f"{other} has changed" in capsys.readouterr().err
    assert not [path for path in tmp_path.iterdir() if path.is_file()]
    assert main([*export, "--weights-from", str(tmp_path / "moved")]) == 0
    assert_exactly(load_file(tmp_path / "result"), EXPECTED)


@pytest.mark.parametrize("task_saves", [False, True])
def test_server_0_may_have_its_copy_of_the_base_model_in_another_folder(finish, base, tmp_path, task_saves):
    own = base.rename(tmp_path / "downloaded.safetensors")
    folder, saved = finish(tmp_path / "out", source=own, checkpoint={"keepBest": "evalLoss"})
    write_results(folder, saved, {}, task_saves)
    assert_exactly(load(folder.read("model.safetensors")), EXPECTED)
    assert_exactly(load(folder.read("model-best.safetensors")), EXPECTED | {"head.bias": torch.zeros(4)})

    save_file({name: tensor + 1 for name, tensor in BASE.items()}, own)
    with pytest.raises(HetPipeError, match=f"{own} has changed"):
        write_results(folder, saved, {}, task_saves)


def test_a_job_whose_source_file_is_gone_names_it(finish, base, tmp_path):
    folder, saved = finish(tmp_path / "out")
    base.unlink()
    with pytest.raises(HetPipeError, match=str(base)):
        write_results(folder, saved, {}, task_saves=False)


def test_save_gets_the_whole_model_mapped_and_may_overwrite_the_result(finish, place):
    folder, saved = finish(place)
    write_results(folder, saved, {}, task_saves=True)
    assert json.loads(folder.read("own/unmapped.json")) == []
    assert_exactly(load(folder.read("own/whole")), EXPECTED)
    assert_exactly(load(folder.read("model.safetensors")), EXPECTED)
    assert folder.local_path is None or not list(folder.local_path.glob(".*"))


def test_the_model_outlives_a_save_that_fails(finish, tmp_path):
    folder, saved = finish(tmp_path / "out", fails=True)
    with pytest.raises(ValueError, match="no tokenizer"):
        write_results(folder, saved, {}, task_saves=True)
    assert_exactly(load(folder.read("model.safetensors")), EXPECTED)


PEAK_OF_EXPORT = """
import sys
import hetpipe.cli.export
from hetpipe.cli import main

def kib(field):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(field))

before = kib("VmRSS")
assert main(["export", *sys.argv[1:]]) == 0
print((kib("VmHWM") - before) // 1024)
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads Linux's figures")
def test_exporting_holds_only_a_few_parts_of_the_model(tmp_path):
    """Mapped pages count too, so the 192 MiB must also be let go of."""
    tensors = dict.fromkeys((f"weights/{index}" for index in range(48)), torch.ones(1 << 20))
    commit(claim(tmp_path / "out"), 1, tensors, dtypes={str(index): "torch.float16" for index in range(0, 48, 2)})
    command = [sys.executable, "-c", PEAK_OF_EXPORT, str(tmp_path / "out"), "--out", str(tmp_path)]
    growth_mib = int(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-1])
    assert growth_mib < 48 and (tmp_path / "model.safetensors").stat().st_size > 144 << 20
