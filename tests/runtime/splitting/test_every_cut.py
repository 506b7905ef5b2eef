"""Cut anywhere, each kind of model gives the results, gradients and buffers of its own code."""

import pytest
import torch

from hetpipe.data.batches import leaves
from hetpipe.splitting.cut.splitter import Splitter
from tests.models import huggingface, plain
from tests.runtime.splitting.pipelines import CPU, batch_of, cut_outcome, eager_outcome, task_from


def assert_equal_at_every_cut(splitter, purpose, batch, tolerance=1e-12, precision="fp32"):
    graph = splitter.graph(purpose, batch, precision, CPU)
    assert graph.flow.trace.guard.admits(leaves(batch))
    expected = eager_outcome(splitter.task, splitter.tensors, purpose, batch, precision)
    cuts = range(1, len(splitter.layers.names))
    for starts in [cuts, *([cut] for cut in cuts if purpose == "train")]:
        found = cut_outcome(splitter, graph, starts, purpose, batch, precision)
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    return graph


@pytest.mark.parametrize(
    ("function", "args", "fewest_layers"),
    [
        (plain.sharing, {}, 8),
        (plain.crossings, {}, 7),
        (plain.in_place, {}, 6),
        (plain.padded_text, {}, 6),
        (plain.baked, {}, 5),
        (plain.statistics, {"dropout": 0.3}, 5),
        (plain.detour, {}, 4),
        (plain.experts, {}, 5),
    ],
)
def test_plain_models(function, args, fewest_layers):
    task = task_from(function, **args)
    splitter = Splitter(task, 0)
    assert len(splitter.layers.names) >= fewest_layers
    for indices in ([2, 3, 4, 5, 6], [7]):
        assert_equal_at_every_cut(splitter, "train", batch_of(task, indices))
    for purpose in ["evaluate", "metrics"] if task.metrics else ["evaluate"]:
        assert_equal_at_every_cut(splitter, purpose, batch_of(task, [2, 3, 4]))


@pytest.mark.parametrize("name", ["gpt2", "lora", "llama", "bert", "t5", "resnet", "vit"])
def test_hugging_face_models(name):
    task = task_from(getattr(huggingface, name))
    splitter = Splitter(task, 0)
    assert len(splitter.layers.names) >= 6
    assert_equal_at_every_cut(splitter, "train", batch_of(task, [2, 3, 4, 5, 6]), 1e-7)


def test_autocast_keeps_the_blocks_that_a_model_runs_in_full_precision():
    task = task_from(huggingface.llama)
    task.model.float()
    batch = batch_of(task, [2, 3, 4])
    splitter = Splitter(task, 0)
    steps = assert_equal_at_every_cut(splitter, "train", batch, 1e-3, "bf16").flow.trace.steps
    assert {step.meta["val"].dtype for step in steps if step.target is torch.ops.aten.cos.default} == {torch.float32}
