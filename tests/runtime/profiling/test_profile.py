import json
import random
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import hetpipe
from hetpipe.cli import main
from hetpipe.devices import UnusableDevice
from hetpipe.profiling import measure_profile, passes, walk, whole
from hetpipe.profiling.samples import batch_sizes
from hetpipe_core.formats.profile import Tie
from hetpipe_core.planner import load_profile
from tests.models import classifier, classify, plain, task_of, unsplittable
from tests.runtime import tasks
from tests.runtime.splitting.pipelines import CPU, spec_of, task_from


def profile_of(function, division="operators", **fields):
    return measure_profile(spec_of(function, **fields), CPU, "cpu", division)


class Chain(nn.Module):
    """`last` shares its weight with `first`, `cold` is frozen and called twice, and `first` feeds `last` directly."""

    def __init__(self):
        super().__init__()
        self.first, self.cold, self.middle, self.last = (nn.Linear(8, 8, bias=False) for _ in range(4))
        self.cold.requires_grad_(False)
        self.last.weight = self.first.weight

    def forward(self, x):
        skip = self.first(x)
        return self.last(self.cold(self.middle(self.cold(skip)))) + skip


def chain(momentum=None):
    def optimizer(named):
        weights = [weight for _, weight in named]
        return torch.optim.Adam(weights) if momentum is None else torch.optim.SGD(weights, momentum=momentum)

    data = TensorDataset(torch.randn(40, 8), torch.randint(8, (40,)))
    return hetpipe.Task(model=Chain(), data=data, loss=classify, optimizer=optimizer)


def test_sizes_are_those_worked_out_by_hand():
    profile = profile_of(chain, batchSize=8)
    weight, row, label = 8 * 8 * 4, 8 * 4, 8
    columns = {
        field: [getattr(layer, field) for layer in profile.layers] for field in type(profile.layers[0]).model_fields
    }
    assert columns["name"] == ["first", "cold", "middle", "cold#2", "last"]
    assert columns["inputs"] == [[], ["first"], ["cold"], ["middle"], ["first", "cold#2"]]
    assert columns["parameter_bytes"] == [weight, weight, weight, 0, 0]
    assert columns["trainable_values"] == [64, 0, 64, 0, 0]
    assert columns["borrowed_bytes"] == [0, 0, 0, weight, 0]
    assert columns["tied_bytes"] == [weight] * 4 + [0]
    assert columns["cut_bytes"] == [row + label] + [2 * row + label] * 3 + [0]
    assert columns["output_bytes"][1:4] == [row] * 3
    assert columns["stored_bytes"][:4] == [row, 0, row, 0]  # a frozen layer does not keep its input
    assert (profile.samples, profile.value_bytes, profile.unsplittable) == (40, 4, None)
    assert profile.optimizer_copies == pytest.approx(2, abs=0.05)
    assert profile.startup_mib > 50
    assert columns["trainable_shapes"] == [[[8, 8]], [], [[8, 8]], [], []]
    card = profile.cards["cpu"]
    assert min(card.optimizer_seconds, card.clip_seconds, card.stash_seconds, card.pushes.reshape_call_seconds) > 0
    assert (profile.format_version, profile.division) == (1, "operators")
    assert profile.ties == [Tie(size_bytes=weight, owner=0, readers=[4])]
    assert [profile.fixed_cut_bytes(index) for index in range(5)] == [0] * 5
    assert (profile.microbatches_checked, profile.indivisible, profile.unmergeable) == (True, None, None)
    assert profile.notices == []
    assert list(profile.seconds["cpu"]) == [1, 2, 4, 8]
    assert all(len(pairs) == 5 and min(map(min, pairs)) >= 0 for pairs in profile.seconds["cpu"].values())


def test_sizes_follow_the_precision_and_the_optimizer():
    profile = profile_of(chain, precision="bf16", args={"momentum": 0.9})
    assert [layer.name for layer in profile.layers] == ["first", "cold", "middle", "cold#2", "last"]
    assert profile.layers[1].cut_bytes == 2 * 8 * 2 + 8
    assert profile.optimizer_copies == 1
    assert profile.stored(profile.layers[2]) == (8 * 8 * 2, 8 * 2)  # autocast's copy of the weight, and the input


@pytest.mark.parametrize(("size", "sizes"), [(1, [1]), (2, [1, 2]), (5, [1, 2, 5]), (64, [1, 2, 16, 32, 64])])
def test_batch_sizes(size, sizes):
    assert batch_sizes(size) == sizes


def test_layer_times_are_medians_scaled_to_the_whole_model(monkeypatch):
    """Here a pass costs a second for each weight that it reads, and three more for the call. One is disturbed."""
    calls = []

    def counted(trial, *_, **__):
        calls.append(trial)
        seconds = (len(trial.segment.reads) + 3) * (50 if len(calls) == 4 else 1) / 1000
        return seconds, 2 * seconds

    monkeypatch.setattr(passes.Trial, "timed", counted)
    monkeypatch.setattr(passes.Trial, "timed_as_a_stage", counted)
    profile = profile_of(chain, batchSize=2)
    assert np.array(profile.seconds["cpu"][2]) == pytest.approx(np.array([(0.0012, 0.0024)] * 5))
    # Four stages make three more calls than the whole model, and read two weights a second time.
    card = profile.cards["cpu"]
    assert 4 * card.cut_seconds + card.cut_factor * (0.018 - card.cut_seconds) == pytest.approx(0.018 + 3 * 0.011)
    assert card.jitter == 0


@pytest.mark.parametrize(
    ("as_stages", "expected"), [([2, 13, 13], (1, 1.25)), ([1.05, 11, 11], (0, 1.1)), ([1, 9, 10], (0, 1))]
)
def test_a_cut_has_a_fixed_cost_and_one_that_grows_with_the_layers(as_stages, expected):
    assert whole.cost_of_cuts([1.05, 10, 9.95], as_stages) == pytest.approx(expected, rel=0.05)


def test_jitter_is_the_spread_of_the_laps_without_drift_or_a_stray_one():
    laps = np.random.default_rng(0).normal(np.linspace(0.7, 1.3, 2000), 0.1)
    laps[7] = 30
    assert whole.jitter_of(laps) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError(), RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate")],
)
def test_each_layer_is_loaded_alone_and_sizes_that_do_not_fit_are_scaled(monkeypatch, error):
    measured, loaded, fitting = passes.Trial.measured, set(), 4

    def limited(trial):
        loaded.add(len(trial.segment.reads))
        if len(trial.arrival.batch[1]) > fitting:
            raise error
        return measured(trial)

    expected = profile_of(chain, batchSize=8)
    monkeypatch.setattr(passes.Trial, "measured", limited)
    profile = profile_of(chain, batchSize=8)
    assert [layer.stored_bytes for layer in profile.layers] == [layer.stored_bytes for layer in expected.layers]
    assert max(loaded) == 1
    fitting = 0
    with pytest.raises(UnusableDevice, match="one layer of the model does not fit cpu"):
        profile_of(chain, batchSize=8)


def test_a_size_that_was_not_measured_continues_the_last_two():
    assert walk.scaled({1: 12, 2: 14}, 8) == 26
    assert walk.scaled({2: 14}, 8) == 56
    assert walk.scaled({1: 15, 2: 14}, 8) == 14


def test_batch_norm_is_not_measured_on_one_sample():
    profile = profile_of(tasks.mlp, args={"batch_norm": True})
    assert list(profile.seconds["cpu"]) == [2, 4]
    assert "batch norm" in profile.indivisible
    assert not profile_of(tasks.mlp, args={"batch_norm": True}, plan={"microbatches": 2}).microbatches_checked


KEPT = {}


def kept(name):
    return KEPT[name]


@pytest.mark.parametrize("function", [plain.statistics, unsplittable.step_counter])
def test_profiling_changes_no_weight_buffer_or_random_state(function):
    def snapshot():
        others = [
            hash(random.getstate()),
            np.random.get_state()[2],
            torch.get_num_threads(),
            getattr(model, "steps", 0),
        ]
        tensors = {key: value.clone() for key, value in model.state_dict().items()}
        return tensors | {"torch": torch.get_rng_state(), "others": torch.tensor(others)}

    model = KEPT.setdefault(function.__name__, task_from(function)).model
    random.random(), torch.rand(3), np.random.rand()
    before = snapshot()
    assert profile_of(kept, args={"name": function.__name__}).value_bytes == 8
    torch.testing.assert_close(snapshot(), before, rtol=0, atol=0)
    assert all(weight.grad is None for weight in model.parameters())


def test_a_model_that_cannot_be_cut_is_one_layer_with_the_reason():
    profile = profile_of(unsplittable.branch_on_data)
    (layer,) = profile.layers
    assert (layer.trainable_values, layer.parameter_bytes) == (63, 63 * 8)
    assert layer.stored_bytes > 0
    assert "x.mean() > 0" in profile.unsplittable


def test_a_bug_in_the_model_is_raised_as_itself():
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        profile_of(misshapen)


def misshapen():
    return classifier(nn.Linear(5, 3))


def varying(lengths, baked=False):
    def loss(model, batch):
        length = int(batch.shape[1]) if baked else batch.shape[1]
        return F.mse_loss(model(batch), batch) / length

    data = [torch.ones(length, 4, dtype=torch.float64) for length in lengths]
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    return task_of(model, data, loss, collate=lambda rows: nn.utils.rnn.pad_sequence(rows, batch_first=True))


def test_memory_is_sized_on_long_batches():
    profile = profile_of(varying, args={"lengths": [3] * 19 + [50]})
    assert profile.layers[0].cut_bytes == 2 * 50 * 4 * 8


def test_a_model_that_needs_a_graph_for_each_length_is_refused_before_training():
    args = {"lengths": list(range(2, 1500)), "baked": True}
    assert "int(batch.shape[1])" in profile_of(varying, batchSize=2, args=args).unsplittable
    assert profile_of(varying, batchSize=2, args={"lengths": [3, 4] * 500, "baked": True}).unsplittable is None


def test_the_command_writes_a_profile_that_the_planner_reads(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "beside_the_manifest.py").write_text(f"from {__name__} import chain\n")
    spec = {"task": "beside_the_manifest:chain", "batchSize": 4, "devices": {"kind": "cpu"}}
    job = {"apiVersion": "hetpipe.io/v1alpha1", "kind": "HetPipeJob", "metadata": {"name": "chain"}, "spec": spec}
    (manifest := tmp_path / "job.yaml").write_text(json.dumps(job))

    assert main(["profile", str(manifest), "--out", str(tmp_path / "absent" / "profile.json")]) == 1
    assert "--out" in capsys.readouterr().err
    assert main(["profile", str(manifest), "--out", str(tmp_path / "profile.json")]) == 0
    assert "5 layers, 128 trainable weights" in capsys.readouterr().out
    assert len(load_profile(tmp_path / "profile.json").layers) == 5


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_model_larger_than_the_card_is_profiled():
    total = torch.cuda.get_device_properties(0).total_memory
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction((torch.cuda.memory_reserved() + 640 * 2**20) / total)
    try:
        profile = measure_profile(spec_of(large), torch.device("cuda", 0), "card")
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert sum(layer.parameter_bytes for layer in profile.layers) == 2**30
    assert profile.cards["card"].memory_mib == total // 2**20


def large():
    model = nn.Sequential(*(nn.Linear(2048, 2048, bias=False) for _ in range(64)))
    data = TensorDataset(torch.randn(8, 2048), torch.arange(8))
    return hetpipe.Task(model=model, data=data, loss=classify, optimizer=lambda named: torch.optim.SGD(named))
