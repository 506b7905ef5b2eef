import pytest
import torch
from torch.optim import lr_scheduler

from hetpipe import Task
from hetpipe.stage.gradients import gradient_norm
from hetpipe.stage.optimizer import StageOptimizer

SCHEDULERS = {
    "by position": lambda optimizer, steps: lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / steps),
    "by the last rate": lambda optimizer, steps: lr_scheduler.ExponentialLR(optimizer, 0.9),
}


@pytest.mark.parametrize("scheduler", SCHEDULERS.values(), ids=SCHEDULERS)
def test_a_stage_that_skips_others_samples_gets_a_plain_loops_rates(scheduler):
    plain = torch.optim.SGD([torch.zeros(1)], 1.0)
    schedule, rates = scheduler(plain, 50), []
    for _ in range(50):
        rates.append(schedule.get_last_lr()[0])
        plain.step()
        schedule.step()
    weight = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
    task = Task(
        model=torch.nn.Module(),
        data=None,
        loss=None,
        optimizer=lambda _: torch.optim.SGD([weight], 1.0),
        scheduler=scheduler,
    )
    stage = StageOptimizer(task, {"weight": weight}, batch_size=4, total_samples=200)
    for offset in (0, 3, 4, 37, 38, 40, 199):
        weight.data.zero_()
        stage.step({"weight": -torch.ones_like(weight)}, 1, offset)
        assert weight.item() == rates[offset // 4]


def test_the_gradient_norm_is_torchs_to_the_bit():
    torch.manual_seed(0)
    gradients = [torch.randn(shape) for shape in ((), (0, 3), (1000, 77), (5,))]
    assert gradient_norm(gradients) == torch.nn.utils.get_total_norm(gradients).item()
    assert gradient_norm([torch.tensor([[3.0], [0]]).to_sparse(1), torch.tensor(4.0)]) == 5
    assert gradient_norm([]) == 0
