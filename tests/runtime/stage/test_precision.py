import json

import pytest
import torch

from hetpipe.stage.boundary import pack, unpack
from hetpipe.stage.loss_scale import GROWTH_INTERVAL, INITIAL_SCALE, LossScale
from tests.runtime import tasks
from tests.runtime.harness import plan_for, spec_of, train


@pytest.mark.parametrize(("precision", "mode"), [("bf16", "wsp"), ("fp16", "wsp"), ("fp16", "synchronous")])
def test_16_bit_jobs_learn_and_fp16_gets_past_its_overflows(precision, mode, tmp_path):
    spec = spec_of(tasks.overflowing, args={"boost": 100}, epochs=5, precision=precision, sync={"mode": mode})
    trained = train(spec, plan_for(spec, [2, 1], in_flight=2), tmp_path)
    first, last = trained.summary["evaluations"]
    assert last["evalLoss"] < first["evalLoss"] / 2
    assert {weight.dtype for weight in trained.weights.values()} == {torch.float32}
    scales = json.loads((tmp_path / "checkpoints/000001/checkpoint.json").read_text())["lossScales"]
    assert all(scale is None if precision == "bf16" else 1 < scale[0] < INITIAL_SCALE / 8 for scale in scales)


def test_activations_travel_at_16_bits_unless_they_are_data_or_would_overflow():
    activation, target = torch.rand(3, 2, requires_grad=True), torch.rand(3)
    values = [activation, target, activation * 1e9, torch.arange(3), 7, None]
    message = pack("activations", values, "fp16")
    assert [tensor.dtype for tensor in message.tensors] == [torch.float16, torch.float32, torch.float32, torch.int64]
    arrived = unpack(message)
    assert arrived[0].dtype == torch.float32 and arrived[0].requires_grad and not arrived[1].requires_grad
    assert torch.equal(arrived[1], target) and arrived[4:] == [7, None]


def test_the_scale_halves_once_for_overflows_at_one_scale_and_grows_after_good_steps():
    scale = LossScale(True)
    for _ in range(3):
        scale.overflowed(INITIAL_SCALE)
        assert scale.next() == INITIAL_SCALE / 2
    assert [scale.next() for _ in range(GROWTH_INTERVAL)][-2:] == [INITIAL_SCALE / 2, INITIAL_SCALE]
