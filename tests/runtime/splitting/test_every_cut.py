"""Cut anywhere, each kind of model gives the results, gradients and buffers of its own code."""

import pytest
import torch

from hetpipe.splitting.cut.splitter import Splitter
from tests.models import huggingface, plain
from tests.runtime.splitting.pipelines import CPU, DIVISIONS, batch_of, cut_outcome, eager_outcome, task_from


def assert_equal_at_every_cut(splitter, purpose, batch, tolerance=1e-12, precision="fp32"):
    graph = splitter.graph(purpose, batch, precision, CPU)
    assert graph.admits(batch)
    expected = eager_outcome(splitter.task, splitter.tensors, purpose, batch, precision)
    cuts = range(1, len(splitter.layers.names))
    for starts in [cuts, *([cut] for cut in cuts if purpose == "train")]:
        found = cut_outcome(splitter, graph, starts, purpose, batch, precision)
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    return graph


@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.parametrize(
    ("function", "args", "fewest_layers"),
    [
        (plain.sharing, {}, {"operators": 8, "blocks": 8}),
        (plain.crossings, {}, {"operators": 7, "blocks": 7}),
        (plain.in_place, {}, {"operators": 6, "blocks": 6}),
        (plain.padded_text, {}, {"operators": 6, "blocks": 4}),
        (plain.baked, {}, {"operators": 5, "blocks": 5}),
        (plain.statistics, {"dropout": 0.3}, {"operators": 5, "blocks": 5}),
        (plain.detour, {}, {"operators": 4, "blocks": 4}),
        (plain.experts, {}, {"operators": 5, "blocks": 5}),
    ],
)
def test_plain_models(function, args, fewest_layers, division):
    task = task_from(function, **args)
    splitter = Splitter(task, 0, division)
    assert len(splitter.layers.names) >= fewest_layers[division]
    for indices in ([2, 3, 4, 5, 6], [7]):
        assert_equal_at_every_cut(splitter, "train", batch_of(task, indices))
    is_joint = (function, division) == (plain.detour, "blocks")  # see test_metrics
    for purpose in ["evaluate", "metrics"] if task.metrics and not is_joint else ["evaluate"]:
        assert_equal_at_every_cut(splitter, purpose, batch_of(task, [2, 3, 4]))


@pytest.mark.parametrize(
    "name",
    [
        "gpt2",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ["lora", "bert", "resnet", "vit"]),
        "llama",
        "t5",
    ],
)
def test_hugging_face_models_cut_between_operators(name):
    task = task_from(getattr(huggingface, name))
    splitter = Splitter(task, 0, "operators")
    assert len(splitter.layers.names) >= 6
    assert_equal_at_every_cut(splitter, "train", batch_of(task, [2, 3, 4, 5, 6]), 1e-7)


@pytest.mark.parametrize(
    ("name", "args"),
    [
        *((name, {}) for name in ["gpt2", "lora", "llama", "bert", "t5", "resnet", "vit", "mixtral"]),
        ("mixtral", {"balanced": True}),
        ("llama", {"checkpointing": "non-reentrant"}),
        ("llama", {"checkpointing": "reentrant"}),
        ("distilling", {}),
        ("layer_drop", {}),
    ],
)
def test_hugging_face_models_cut_between_blocks(name, args):
    task = task_from(getattr(huggingface, name), **args)
    splitter = Splitter(task, 0, "blocks")
    assert len(splitter.layers.names) >= 4
    for indices in ([2, 3, 4, 5, 6], [7]):  # with padding, and without
        assert_equal_at_every_cut(splitter, "train", batch_of(task, indices))
    assert_equal_at_every_cut(splitter, "evaluate", batch_of(task, [2, 3, 4]))


def test_blocks_follow_the_devices_own_autocast_rules():
    task = task_from(huggingface.llama)
    task.model.float()
    assert_equal_at_every_cut(Splitter(task, 0, "blocks"), "train", batch_of(task, [2, 3, 4]), 0, "bf16")


def test_autocast_keeps_the_blocks_that_a_model_runs_in_full_precision():
    task = task_from(huggingface.llama)
    task.model.float()
    batch = batch_of(task, [2, 3, 4])
    splitter = Splitter(task, 0)
    steps = assert_equal_at_every_cut(splitter, "train", batch, 1e-3, "bf16").flow.trace.steps
    assert {step.meta["val"].dtype for step in steps if step.target is torch.ops.aten.cos.default} == {torch.float32}
