"""Stages as the runtime opens them: each with its own copy of the task."""

import random
import resource
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef

from hetpipe.data.batches import leaves
from hetpipe.loading import load_task
from hetpipe.splitting import Unsplittable, open_stage
from hetpipe.splitting.cut.splitter import Splitter
from hetpipe.splitting.export.guards import graph_inputs
from hetpipe.splitting.run import graph_stage
from hetpipe.stage.weights import Weights
from hetpipe_core.errors import HetPipeError
from tests.models import WIDTH, classifier, classify, huggingface, plain, points, task_of
from tests.models.unsplittable import Around
from tests.runtime.splitting.pipelines import (
    CPU,
    DIVISIONS,
    assert_runs_as_eager,
    batch_of,
    open_stages,
    run,
    spec_of,
    state_of,
    task_from,
    trainable,
)

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


both_divisions = pytest.mark.parametrize("division", DIVISIONS)


@both_divisions
def test_every_plan_has_the_same_flat_order_and_holds_each_key_once(division):
    model = task_from(plain.sharing).model
    (whole,) = open_stages(plain.sharing, [], division)
    stages = open_stages(plain.sharing, [1, 4, 6], division)
    assert list(trainable(stages)) == list(whole.trainable)
    assert set(whole.trainable) == {name for name, weight in model.named_parameters() if weight.requires_grad}
    assert [name for name in whole.trainable if "unused" not in name][-1] == "head.bias"
    sizes = [sum(weight.numel() for weight in stage.trainable.values()) for stage in stages]
    assert [stage.first_value for stage in stages] == [sum(sizes[:index]) for index in range(4)]

    keys = [key for stage in stages for key in state_of([stage])]
    assert stages[0].aliases == {"frozen.2.weight": "frozen.0.weight", "last.weight": "first.weight"}
    assert sorted([*keys, *stages[0].aliases]) == sorted(model.state_dict())
    assert [stage.borrowed_names for stage in stages] == [[], [], ["frozen.0.weight"], []]


def test_a_plan_for_another_model_is_refused():
    spec = spec_of(plain.sharing)
    with pytest.raises(HetPipeError, match=r"99 layers, but tests\.models\.plain:sharing gives 8"):
        open_stage(load_task(spec), spec, first_layer=0, last_layer=1, layer_count=99, whole=False, device=CPU)


@both_divisions
@pytest.mark.parametrize("function", [plain.detour, plain.baked])
def test_stages_make_other_graphs_after_the_other_weights_are_gone(function, division):
    task, stages = task_from(function), open_stages(function, [1, 3], division)
    for purpose, indices in [("train", [0, 1, 2]), ("evaluate", [3, 4]), ("train", [5]), ("train", [6, 7])]:
        assert_runs_as_eager(stages, task, purpose, batch_of(task, indices))
    if task.metrics:
        assert_runs_as_eager(stages, task, "metrics", batch_of(task, [1, 2, 3]))


def test_one_graph_serves_all_lengths_and_file_names():
    task, (first, _) = task_from(plain.padded_text), open_stages(plain.padded_text, [2], "operators")
    batches = [batch_of(task, range(start, start + size)) for start in range(0, 20, 4) for size in (2, 3, 5)]
    assert len({batch.tokens.shape[1] for batch in batches}) > 2
    assert {first.admit("train", batch)[0] for batch in batches} == {0}
    assert first.admit("train", batch_of(task, [0]))[0] == 1


def scaled_by_batch():
    def loss(model, batch):
        return classify(model, batch) * batch[2] * (2 if batch[3] == "double" else 1) * batch[4]

    def collate(samples):
        return [*torch.utils.data.default_collate(samples), 1.0, "single", 3]

    return task_of(Around(lambda model, x: x), points(), loss, collate=collate)


def test_python_values_that_the_loss_reads_are_never_stale(monkeypatch):
    monkeypatch.setattr(graph_stage, "MOST_GRAPHS", 4)
    task, stages = task_from(scaled_by_batch), open_stages(scaled_by_batch, [1], "operators")
    tensors = batch_of(task, [0, 1, 2])[:2]
    for values in [(1.0, "single", 3), (0.5, "single", 3), (0.5, "double", 3), (1.0, "single", 7), (1.0, "single", 0)]:
        assert_runs_as_eager(stages, task, "train", [*tensors, *values])
    with pytest.raises(Unsplittable, match=r"each new value of batch\[2\], batch\[3\] needs a graph"):
        stages[0].admit("train", [*tensors, 0.25, "single", 3])


def test_blocks_need_no_graph_for_a_new_value():
    task, stages = task_from(scaled_by_batch), open_stages(scaled_by_batch, [1], "blocks")
    for values in [(1.0, "single", 3), (0.5, "double", 3), (0.25, "single", 0)]:
        assert_runs_as_eager(stages, task, "train", batch := [*batch_of(task, [0, 1, 2])[:2], *values])
        assert stages[0].admit("train", batch)[0] == 0
        assert not stages[0].later_stages_need_batch("train", 0)


@both_divisions
def test_making_graphs_leaves_weights_buffers_and_randomness_alone(division):
    def snapshot():
        tensors = {key: value.clone() for key, value in state_of(stages).items()}
        return tensors | {
            "torch": torch.get_rng_state(),
            "others": torch.tensor([hash(random.getstate()), np.random.get_state()[2]]),
        }

    task, stages = task_from(plain.statistics), open_stages(plain.statistics, [2], division)
    batch = batch_of(task, [0])
    random.random(), torch.rand(3), np.random.rand()
    before = snapshot()
    for purpose in ("train", "evaluate"):
        stages[1].prepare(purpose, stages[0].admit(purpose, batch)[0], lambda: batch_of(task, [0]))
    torch.testing.assert_close(snapshot(), before, rtol=0, atol=0)


@both_divisions
def test_minibatches_in_flight_keep_their_own_buffers(division):
    task, (first, last) = task_from(plain.statistics), open_stages(plain.statistics, [4], division)
    assert {"9.assigned", "9.in_place", "9.calls", "1.running_mean"} <= first.changing_buffers().keys()
    assert "9.table" not in first.changing_buffers()
    flights = []
    for step in range(3):
        graph, inputs = first.admit("train", batch := batch_of(task, range(4 * step, 4 * step + 4)))
        flights.append((graph, batch, first.run("train", graph, inputs)))
    own = dict(task.model.named_parameters())
    for graph, batch, outputs in flights:
        last.prepare("train", graph, lambda batch=batch: batch)
        found = torch.autograd.grad(last.run("train", graph, outputs)["mean"], list(first.trainable.values()))
        expected = torch.autograd.grad(task.loss(task.model, batch), [own[name] for name in first.trainable])
        torch.testing.assert_close(found, expected)
    torch.testing.assert_close(state_of([first, last]), dict(task.model.state_dict()))


@both_divisions
def test_a_tied_weight_goes_to_its_readers_and_crosses_no_cut(division):
    task, stages = task_from(plain.sharing), open_stages(plain.sharing, [2, 3, 6], division)
    assert stages[1].ties == {"first.weight": [1, 6], "twice.weight": [2, 4], "twice.bias": [2, 4]}
    assert [list(stage.shared) for stage in stages] == [[], [], ["twice.weight", "twice.bias"], ["first.weight"]]
    assert_runs_as_eager(stages, task, "train", batch := batch_of(task, [0, 1, 2]))
    sent = stages[0].run("train", *stages[0].admit("train", batch))
    assert [value.shape for value in sent if getattr(value, "requires_grad", False)] == [(3, WIDTH)]


def frozen_norm():
    norm = nn.BatchNorm1d(WIDTH).requires_grad_(False).eval()
    return classifier(
        nn.Sequential(nn.Linear(WIDTH, WIDTH), norm, nn.Linear(WIDTH, WIDTH), nn.BatchNorm1d(WIDTH).eval())
    )


@both_divisions
@pytest.mark.parametrize("starts", [[], [1]])
def test_a_frozen_module_left_in_eval_mode_stays_so(starts, division):
    task, stages = task_from(frozen_norm), open_stages(frozen_norm, starts, division)
    for purpose in ("train", "evaluate", "train"):
        run(stages, purpose, batch_of(task, [0, 1, 2]))
    state = state_of(stages)
    assert state["1.running_mean"].eq(0).all()
    assert (state["1.num_batches_tracked"], state["3.num_batches_tracked"]) == (0, 2)


def test_a_whole_model_finds_its_changing_buffers_without_changing_them():
    spec, task = spec_of(plain.statistics), task_from(plain.statistics)
    before = {key: value.clone() for key, value in task.model.state_dict().items()}
    stage = open_stage(task, spec, first_layer=0, last_layer=0, layer_count=1, whole=True, device=CPU)
    torch.testing.assert_close(state_of([stage]), before, rtol=0, atol=0)
    assert list(stage.trainable) == [name for name, _ in task.model.named_parameters()]
    (cut,) = open_stages(plain.statistics, [])
    assert stage.changing_buffers().keys() == cut.changing_buffers().keys()
    run([stage], "train", batch_of(task, [0, 1, 2]))
    assert state_of([stage])["9.assigned"] is task.model[9].assigned
    assert stage.changing_buffers()["9.calls"] == 1
    run([stage], "evaluate", batch_of(task, [0, 1, 2]))
    assert stage.changing_buffers()["9.calls"] == 1


def test_a_whole_model_that_assigns_to_a_weight_s_data_stays_in_the_flat_vector():
    def middle(model, x):
        model.head.weight.data = model.head.weight.data.clamp(-0.1, 0.1)
        return x

    task = classifier(Around(middle))
    stage = open_stage(task, spec_of(heavy), first_layer=0, last_layer=0, layer_count=1, whole=True, device=CPU)
    weights = Weights(stage.trainable, torch.float64)
    master = weights.masters["head.weight"].fill_(1)
    run([stage], "train", batch_of(task, [0, 1]))
    with weights.updating():
        stage.trainable["head.weight"].data.add_(1)
    assert master.flatten().tolist() == pytest.approx([1.1] * 3 * WIDTH)


def heavy():
    sizes = [WIDTH, 1024, 1024, 1024, 1024, 1024, 1024, 3]
    return classifier(nn.Sequential(*(nn.Linear(a, b) for a, b in pairwise(sizes))))


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's count of resident pages")
@both_divisions
def test_a_stage_frees_the_weights_of_the_others(division):
    def resident_mib():
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20

    spec, count = spec_of(heavy), len(Splitter(task_from(heavy), 0, division).layers.names)
    task = load_task(spec)
    before = resident_mib()
    stage = open_stage(
        task, spec, first_layer=0, last_layer=1, layer_count=count, whole=False, device=CPU, division=division
    )
    stage.admit("evaluate", batch_of(task, [0]))
    assert before - resident_mib() > 28  # four layers of 8 MiB


@pytest.mark.parametrize("function", [plain.in_place, plain.crossings, huggingface.gpt2])
def test_no_step_names_the_cpu_on_another_device(function):
    """The meta device stands in for a card: mixing it with the CPU is an error too."""
    task, meta = task_from(function), torch.device("meta")
    splitter = Splitter(task, 0)
    batch = batch_of(task, [0, 1, 2])
    segment = splitter.graph("train", batch, "fp32", CPU).segment(0, len(splitter.layers.names) - 1, meta)
    tensors = {name: tensor.detach().to(meta) for name, tensor in splitter.tensors.tensors.items()}
    with splitter.tensors.replaced(tensors):
        assert segment(graph_inputs(leaves(batch), meta))["mean"].device == meta
    assert "cpu" not in segment.code.__self__.code


@needs_gpu
@both_divisions
@pytest.mark.parametrize(
    "function", [plain.crossings, plain.in_place, plain.padded_text, plain.statistics, plain.baked]
)
def test_stages_on_a_card(function, division):
    task, stages = task_from(function), open_stages(function, [1, 3], division, torch.device("cuda", 0))
    assert all(tensor.is_cuda for tensor in state_of(stages).values())
    for purpose, indices in [("evaluate", [3, 4]), ("train", [0, 1, 2])]:
        assert_runs_as_eager(stages, task, purpose, batch_of(task, indices), 1e-8)


@needs_gpu
@both_divisions
def test_llama_in_half_precision_on_a_card(division):
    task, stages = (
        task_from(llama_32),
        open_stages(llama_32, [1, 3], division, torch.device("cuda", 0), precision="fp16"),
    )
    assert_runs_as_eager(stages, task, "train", batch_of(task, [0, 1, 2]), 2e-2)


def llama_32():
    task = huggingface.llama()
    task.model.float()
    return task


def whole_stage(task):
    return open_stage(task, spec_of(plain.sharing), first_layer=0, last_layer=0, layer_count=1, whole=True, device=CPU)


def test_looking_for_changing_buffers_keeps_no_activations():
    def loss(model, batch):
        hidden = model[0](batch[0])
        storage = StorageWeakRef(hidden.untyped_storage())
        hidden = model[1](hidden)
        assert storage.expired() and hidden.requires_grad
        return hidden.mean()

    model = nn.Sequential(nn.Linear(WIDTH, 3), nn.BatchNorm1d(3))
    assert "1.running_mean" in whole_stage(classifier(model, loss=loss)).changing_buffers()


@pytest.mark.parametrize(
    "slope",
    [
        lambda x: torch.autograd.grad(x.tanh().sum(), x, create_graph=True)[0],
        torch.func.grad(lambda x: x.tanh().sum()),
    ],
)
def test_changing_buffers_are_found_under_a_loss_that_takes_gradients(slope):
    model = nn.Sequential(nn.Linear(WIDTH, 3), nn.BatchNorm1d(3))
    stage = whole_stage(classifier(model, loss=lambda model, batch: slope(model(batch[0])).mean()))
    assert len(stage.changing_buffers()) == 3 and model[1].num_batches_tracked == 0
