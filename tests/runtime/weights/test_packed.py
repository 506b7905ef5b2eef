import copy

import pytest
import torch
from torch import nn

from hetpipe.weights.origins import notices_of
from hetpipe.weights.packed import PackedWeight
from hetpipe.weights.subclasses import plain_parts
from hetpipe_core.errors import HetPipeError
from tests.runtime.weights.models import IDS, language_model, loss_of, placed, prepared, with_lora

ERRORS = {"nf4": 0.11, "int8": 0.01, "bf16": 0.003, "fp16": 0.0004}
"""The most relative error that each precision makes in normally distributed weights."""
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
DEVICES = ["cpu", pytest.param("cuda", marks=needs_gpu)]


def frozen_linear(columns=128):
    return nn.Linear(columns, 32).requires_grad_(False)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("precision", ERRORS)
@pytest.mark.parametrize("family", ["Llama", "GPT2", "Mixtral"])
@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
def test_a_packed_model_trains_like_one_with_the_rounded_weights(family, precision, device):
    torch.manual_seed(0)
    targets = ["c_attn"] if family == "GPT2" else ["q_proj", "v_proj"]
    model = with_lora(language_model(family, tie_word_embeddings=True), target_modules=targets, init_lora_weights=False)
    plain, before = copy.deepcopy(model.eval()).to(device), dict(model.named_parameters())
    tensors = prepared(model, precision)
    planned = tensors.placed_bytes(before)
    tensors.place(tensors.tensors, torch.device(device))
    assert planned == sum(part.nbytes for weight in before.values() for part in plain_parts(weight))
    assert list(model.state_dict()) == list(plain.state_dict())
    assert all(weight is before[name] for name, weight in model.named_parameters())

    packed = {name: weight for name, weight in before.items() if isinstance(weight, PackedWeight)}
    matrices = {name for name, weight in before.items() if weight.dim() > 1 and not weight.requires_grad}
    spared = {name for name in matrices if any(word in name for word in ("embed", "wte", "wpe", ".gate.weight"))}
    assert packed.keys() == (matrices if precision in ("bf16", "fp16") else matrices - spared)
    for name, weight in packed.items():
        original = plain.get_parameter(name)
        assert torch.equal(tensors.stored([name])[name], original.cpu())
        assert 0 < (weight - original).norm() / original.norm() < ERRORS[precision]
        original.copy_(weight)
    for each in (model, plain):
        loss_of(each, IDS.to(device)).backward()
    for name, adapter in tensors.trainable.items():
        assert adapter.grad.any()
        torch.testing.assert_close(adapter.grad, plain.get_parameter(name).grad)
    with torch.inference_mode():
        torch.testing.assert_close(loss_of(model, IDS.to(device)), loss_of(plain, IDS.to(device)))


@pytest.mark.parametrize("autocast", [False, True])
def test_the_backward_pass_keeps_no_unpacked_matrix(autocast):
    model, saved = with_lora(language_model("GPT2"), target_modules=["c_attn"], fan_in_fan_out=True), []
    tensors = placed(model, "nf4")
    shapes = {tuple(sorted(weight.shape)) for weight in tensors.tensors.values() if isinstance(weight, PackedWeight)}
    hooks = torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor), lambda _: None)
    with hooks, torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        loss_of(model)
    assert {type(tensor) for tensor in saved if tuple(sorted(tensor.shape)) in shapes} == {PackedWeight}


def test_nf4_gives_the_values_of_bitsandbytes():
    from bitsandbytes import functional

    model = frozen_linear()
    expected = functional.dequantize_4bit(*functional.quantize_4bit(model.weight.data, quant_type="nf4"))
    placed(model, "nf4")
    assert torch.equal(model.weight, expected)


@pytest.mark.parametrize("precision", ERRORS)
def test_odd_widths_and_rows_of_zeros_survive(precision):
    model = frozen_linear(67)
    model.weight[3] = 0
    original = model.weight.clone()
    placed(model, precision)
    assert not model.weight[3].any()
    assert (model.weight - original).norm() / original.norm() < ERRORS[precision]


def test_a_packed_weight_can_be_compiled():
    model, x = frozen_linear(), torch.randn(4, 128, requires_grad=True)
    placed(model, "nf4")
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(*(torch.autograd.grad(each(x).square().sum(), x) for each in (compiled, model)))


@pytest.mark.parametrize(
    "write",
    [
        lambda weight: weight.data.mul_(2),
        lambda weight: weight.T.zero_(),
        lambda weight: weight[0].zero_(),
        lambda weight: weight.__setitem__(0, 1.0),
        lambda weight: weight.view(-1).zero_(),
        lambda weight: torch._foreach_mul_([weight], 2),
        lambda weight: setattr(weight, "data", torch.ones(32, 128)),
    ],
)
def test_writing_to_a_packed_weight_is_refused_by_name(write):
    model = nn.Sequential(frozen_linear())
    placed(model, "bf16")
    with pytest.raises(HetPipeError, match=r"changes 0\.weight, which spec\.frozenPrecision stores as bf16"):
        write(model[0].weight)


def test_restoring_packs_the_checkpoints_values():
    model, values = frozen_linear(), torch.randn(32, 128)
    tensors = placed(model, "fp16")
    tensors.restore("weight", values)
    assert torch.equal(model.weight, values.half().float())
    assert torch.equal(tensors.stored(["weight"])["weight"], values)


def test_values_beyond_fp16_are_refused_and_a_useless_precision_is_noted():
    model = frozen_linear()
    model.weight[0, 0] = 1e6
    with pytest.raises(HetPipeError, match="weight has values that are too large for fp16"):
        placed(model, "fp16")
    prepared(model := nn.Linear(4, 4), "bf16")
    assert "frozenPrecision has no effect" in notices_of(model)[0]
