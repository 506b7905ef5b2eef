"""Peaks, and the cost of the optimizer."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import hetpipe
from hetpipe.profiling import optimizer_cost as costs
from hetpipe.profiling.memory import allocations, private_memory
from hetpipe.weights.pages import hollow
from tests.models import classify
from tests.runtime.profiling.test_profile import profile_of
from tests.runtime.splitting.pipelines import CPU

CLASSES = 5000


def test_allocations_are_counted_on_the_cpu():
    with allocations(CPU) as usage:
        kept = torch.ones(1000).exp()
    assert (usage.peak, usage.left) == (2 * kept.nbytes, kept.nbytes)


def test_private_memory_counts_a_passing_peak_and_no_mapped_file(tmp_path):
    size = 64 * 2**20
    (tmp_path / "file").write_bytes(bytes(size))
    with private_memory() as idle:
        pass
    with private_memory() as mapping:
        mapped = torch.from_file(str(tmp_path / "file"), size=size, dtype=torch.uint8)
        assert not mapped.max()
    with private_memory() as copying:
        copy = hollow(mapped).fill_(1)
        for _ in range(20):
            copy.max()
        del copy
    assert mapping.peak - idle.peak < size / 4
    assert copying.peak - copying.left > size * 0.9


def many_classes():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, CLASSES))
    data = TensorDataset(torch.randn(40, 4), torch.arange(40))
    return hetpipe.Task(model=model, data=data, loss=classify, optimizer=lambda named: torch.optim.AdamW(named))


def test_a_loss_keeps_one_row_of_scores_and_peaks_at_three():
    profile = profile_of(many_classes, batchSize=16)
    head, row = profile.layers[-1], 4 * CLASSES
    assert profile.stored(head).per_sample == pytest.approx(row, rel=0.02)
    assert head.peak_bytes == pytest.approx(3 * row, rel=0.02)
    assert head.step_bytes == pytest.approx(2 * 4 * row, rel=0.3)


class Hoarding(torch.optim.Optimizer):
    """It keeps its state outside `state`."""

    def __init__(self, weights):
        super().__init__(weights, {"lr": 0.01})
        self.sums = [torch.zeros_like(weight) for weight in weights]

    def step(self):
        for weight, total in zip(self.param_groups[0]["params"], self.sums, strict=True):
            weight.data = weight.data - 0.01 * total.add_(weight.grad)


class Lookahead(torch.optim.SGD):
    """Every fifth step goes half of the way back to a copy of the weights that is in no state_dict."""

    def __init__(self, weights):
        super().__init__(weights, 0.01)
        self.slow, self.steps = [weight.detach().clone() for weight in weights], 0

    def step(self):
        super().step()
        self.steps += 1
        for weight, slow in zip(self.param_groups[0]["params"], self.slow, strict=True) if self.steps % 5 == 0 else ():
            weight.data.copy_(slow.lerp_(weight.data, 0.5))


def schedule_free(weights):
    return pytest.importorskip("schedulefree").AdamWScheduleFree(weights)


def stack(make):
    model = nn.Sequential(*(nn.Linear(64, 64, bias=False) for _ in range(4)))
    task = hetpipe.Task(model=model, data=[], loss=classify, optimizer=lambda named: make([p for _, p in named]))
    return task, [dict(layer.named_parameters(str(index))) for index, layer in enumerate(model)]


@pytest.mark.parametrize(
    ("make", "copies", "growth", "merges"),
    [
        (lambda weights: torch.optim.AdamW(weights), 2, 0, True),
        (lambda weights: torch.optim.AdamW(weights, foreach=True), 2, 1, True),
        (lambda weights: [torch.optim.Muon(weights[:1]), torch.optim.SGD(weights[1:], momentum=0.9)], 1, 0, True),
        (Hoarding, 1, None, True),
        (Lookahead, 1, 0, False),
        (schedule_free, 2, None, False),
    ],
)
def test_optimizers_of_every_kind(make, copies, growth, merges):
    task, layers = stack(make)
    before = {name: weight.clone() for name, weight in task.model.state_dict().items()}
    cost = costs.optimizer_cost(task, layers, CPU)
    assert cost.copies == pytest.approx(copies, abs=0.02)
    assert growth in (None, cost.step_copies)
    assert (costs.why_unmergeable(task, layers, CPU) is None) == merges
    torch.testing.assert_close(task.model.state_dict(), before, rtol=0, atol=0)


def test_a_large_layer_is_stepped_in_part_and_scaled(monkeypatch):
    task, layers = stack(torch.optim.AdamW)
    expected = costs.optimizer_cost(task, layers, CPU)
    monkeypatch.setattr(costs, "VALUES_AT_ONCE", 1024)
    found = costs.optimizer_cost(task, layers, CPU)
    assert found.copies == pytest.approx(expected.copies, abs=0.02)
    assert found.step_bytes == pytest.approx(expected.step_bytes, rel=0.02)
