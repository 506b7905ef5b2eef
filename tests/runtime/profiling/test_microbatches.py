"""The check that a minibatch's parts give the whole's loss and gradients."""

import dataclasses

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import hetpipe
from hetpipe.splitting.checks import microbatches
from hetpipe.splitting.checks.kernels import WideKernels
from tests.runtime import tasks
from tests.runtime.splitting.pipelines import CPU, spec_of


def reason(task):
    before = {name: value.clone() for name, value in task.model.state_dict().items()}, torch.get_rng_state()
    found = microbatches.why_indivisible(task, spec_of(tasks.mlp), CPU)
    torch.testing.assert_close((task.model.state_dict(), torch.get_rng_state()), before, rtol=0, atol=0)
    assert all(weight.grad is None for weight in task.model.parameters())
    return found


def text(counted, padded_before, dtype=torch.float32):
    """All lines but one have the same length."""
    torch.manual_seed(0)
    lines = [torch.randint(1, 20, (3 if index == 7 else 9,)) for index in range(20)]
    blocks = nn.Sequential(*(nn.TransformerEncoderLayer(8, 2, 16, dropout=0.3, batch_first=True) for _ in range(3)))
    model = nn.ModuleList([nn.Embedding(20, 8), blocks, nn.Linear(8, 20)]).to(dtype)

    def loss(model, tokens):
        hidden = model[0](tokens)
        for block in model[1]:
            hidden = block(hidden, src_key_padding_mask=tokens == 0)
        mean = F.cross_entropy(model[2](hidden).flatten(0, 1).float(), tokens.flatten(), ignore_index=0)
        return (mean, (tokens != 0).sum()) if counted else mean

    def pad(rows):
        return nn.utils.rnn.pad_sequence(rows, batch_first=True)

    return hetpipe.Task(
        model=model, data=pad(lines) if padded_before else lines, collate=pad, loss=loss, optimizer=list
    )


@pytest.mark.parametrize("padded_before", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_padded_mean_needs_its_count_and_dropout_does_not_matter(padded_before, dtype):
    assert reason(text(True, padded_before, dtype)) is None
    assert "(mean, count)" in reason(text(False, padded_before, dtype))


def test_batch_norm_is_found_unless_it_is_frozen():
    task = tasks.mlp(batch_norm=True)
    assert "running_mean" in reason(task)
    task = tasks.mlp(batch_norm=True)
    for module in task.model.modules():
        if isinstance(module, nn.BatchNorm1d):
            module.requires_grad_(False).eval()
    assert reason(task) is None


def contrastive(model, batch):
    return F.cross_entropy(model(batch[0]) @ model(batch[0] * 0.9).T, torch.arange(len(batch[0])))


def slightly_coupled(model, batch):
    """The term is too small to show in the loss."""
    scores = model(batch[0])
    spread = scores.var(0, correction=0).sum()
    return F.cross_entropy(scores, batch[1]) + spread - spread.detach()


def summed(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1], reduction="sum")


def squeezing(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0])[:, :1].squeeze(), batch[1].clamp(0, 1).double())


def noisy(model, batch):
    return F.cross_entropy(model(batch[0] + torch.randn_like(batch[0]) * torch.rand(len(batch[0]), 1)), batch[1])


@pytest.mark.parametrize(
    ("loss", "words"),
    [(contrastive, "the loss"), (slightly_coupled, "gradient of"), (summed, "the loss"), (squeezing, "ValueError")],
)
def test_losses_that_depend_on_the_batch(loss, words):
    assert words in reason(dataclasses.replace(tasks.mlp(), loss=loss))


def test_noise_does_not_matter():
    assert reason(dataclasses.replace(tasks.mlp(dropout=0.5), loss=noisy)) is None


def test_a_large_model_runs_one_of_its_alike_blocks(monkeypatch):
    monkeypatch.setattr(microbatches, "FULL_DEPTH_BYTES", 0)
    task, called = text(True, False), set()
    for index, block in enumerate(task.model[1]):
        block.register_forward_hook(lambda *_, index=index, note=called.add: note(index))
    assert reason(task) is None
    assert called == {0}
    assert "(mean, count)" in reason(text(False, False))


def test_wide_products_equal_torchs_own(monkeypatch):
    monkeypatch.setattr("hetpipe.splitting.checks.kernels._VALUES_AT_ONCE", 64)
    x, weight, bias = (torch.randn(shape).bfloat16() for shape in ((5, 16), (30, 16), (30,)))
    with WideKernels():
        found = F.linear(x, weight, bias), x @ weight.T
    torch.testing.assert_close(found, (F.linear(x, weight, bias), x @ weight.T))
