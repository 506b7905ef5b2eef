import json

import pytest
import torch

from hetpipe.stage.boundary import carry, narrow, restore
from hetpipe.stage.casts import SharedCasts
from hetpipe.stage.loss_scale import GROWTH_INTERVAL, INITIAL_SCALE, LossScale
from tests.runtime import tasks
from tests.runtime.harness import plan_for, spec_of, train


@pytest.mark.parametrize(
    ("precision", "mode", "microbatches"),
    [("bf16", "wsp", 1), ("fp16", "wsp", 1), ("fp16", "synchronous", 1), ("fp16", "wsp", 2)],
)
def test_16_bit_jobs_learn_and_fp16_gets_past_its_overflows(precision, mode, microbatches, tmp_path):
    spec = spec_of(tasks.overflowing, args={"boost": 100}, epochs=5, precision=precision, sync={"mode": mode})
    trained = train(spec, plan_for(spec, [2, 1], in_flight=2, microbatches=microbatches), tmp_path)
    first, last = trained.summary["evaluations"]
    assert last["evalLoss"] < first["evalLoss"] / 2
    assert {weight.dtype for weight in trained.weights.values()} == {torch.float32}
    scales = json.loads((tmp_path / "checkpoints/000001/checkpoint.json").read_text())["lossScales"]
    assert all(scale is None if precision == "bf16" else 1 < scale[0] < INITIAL_SCALE / 8 for scale in scales)


def test_activations_travel_at_16_bits_unless_they_are_data_or_would_overflow():
    activation, target = torch.rand(3, 2, requires_grad=True), torch.rand(3)
    values = [activation, target, activation * 1e9, torch.arange(3), 7, None]
    sent = [narrow(value, "fp16") for value in carry(values)]
    assert [each.value.dtype for each in sent[:4]] == [torch.float16, torch.float32, torch.float32, torch.int64]
    arrived = [restore(value) for value in sent]
    assert arrived[0].dtype == torch.float32 and arrived[0].requires_grad and not arrived[1].requires_grad
    assert torch.equal(arrived[1], target) and arrived[4:] == [7, None]


def test_the_scale_halves_once_for_overflows_at_one_scale_and_grows_after_good_steps():
    scale = LossScale(True)
    for _ in range(3):
        scale.overflowed(INITIAL_SCALE)
        assert scale.next() == INITIAL_SCALE / 2
    assert [scale.next() for _ in range(GROWTH_INTERVAL)][-2:] == [INITIAL_SCALE / 2, INITIAL_SCALE]


def test_the_microbatches_of_a_step_share_one_cast_of_a_weight_and_the_next_step_has_its_own():
    weight, casts = torch.ones(2, 2, requires_grad=True), SharedCasts(True)

    def forward():
        with torch.autocast("cpu", torch.bfloat16):
            return torch.ones(1, 2, requires_grad=True) @ weight

    casts.begin_step()
    first, second = forward(), forward()
    assert first.grad_fn._saved_mat2.data_ptr() == second.grad_fn._saved_mat2.data_ptr()
    first.sum().backward()
    second.sum().backward()
    casts.end_step()
    weight.data += 1
    assert weight.grad.unique().tolist() == [2] and forward().tolist() == [[4, 4]]
