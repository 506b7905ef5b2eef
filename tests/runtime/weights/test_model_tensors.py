import copy

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from hetpipe.weights.absent import WeightNotHere, is_absent
from hetpipe.weights.files import map_file
from hetpipe.weights.model_tensors import ModelTensors, fill_model
from hetpipe.weights.subclasses import plain_parts
from hetpipe_core.errors import HetPipeError
from tests.runtime.weights.models import (
    CPU,
    language_model,
    loss_of,
    mlp,
    placed,
    prepared,
    pretrained,
    quantised_by_bitsandbytes,
    quantised_by_torchao,
    with_lora,
)

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

USES = {
    "arithmetic": lambda weight: weight * 2,
    "through data": lambda weight: weight.data.lerp_(torch.ones(64, 64), 0.5),
    "through detach": lambda weight: weight.detach().norm(),
    "as an argument": lambda weight: torch.ones(64, 64).copy_(weight),
    "in a list": lambda weight: torch._foreach_norm([weight]),
    "assigned": lambda weight: setattr(weight, "data", torch.ones(64, 64)),
    "transposed": lambda weight: weight.T,
    "indexed": lambda weight: weight[0],
    "numpy": lambda weight: weight.detach().numpy(),
    "copied": copy.deepcopy,
    "as the data of a new tensor": lambda weight: weight.new_tensor(weight),
}


@pytest.mark.parametrize("use", USES)
def test_using_a_released_weight_names_it(use):
    model = mlp()
    weight = model[0].weight
    ModelTensors(model).release("0.weight")
    with pytest.raises(WeightNotHere, match=r"values of 0\.weight on a stage that does not hold it"):
        USES[use](weight)


def test_a_call_that_torch_does_not_report_never_gets_made_up_values():
    model = mlp()
    ModelTensors(model).release("0.bias")
    with pytest.raises(RuntimeError, match="incompatible tensor type"):
        model[1].bias.data = model[0].bias.data


def test_a_released_weight_keeps_its_description():
    model = mlp()
    tensors, weight = ModelTensors(model), model[0].weight
    for name in tensors.tensors:
        tensors.release(name)
    model.eval().train().zero_grad()
    assert model[0].weight is weight and isinstance(weight, nn.Parameter) and weight.requires_grad
    assert (weight.shape, weight.dtype, weight.device, weight.data.numel()) == ((64, 64), torch.float32, CPU, 4096)
    assert torch.ones(2).double().to(weight).dtype == torch.zeros_like(weight).dtype == torch.float32
    assert model.state_dict()["1.running_mean"].shape == (64,)
    assert ModelTensors(model).keys == tensors.keys
    with pytest.raises(WeightNotHere, match=r"1\.running_mean"):
        tensors.place(["1.running_mean"], CPU)


def test_placing_keeps_identity_ties_hooks_and_attributes():
    with torch.device("meta"):
        model = nn.Sequential(nn.Embedding(8, 4), nn.Linear(4, 8, bias=False))
    weight = model[1].weight = model[0].weight
    weight.decays, seen = False, []
    weight.register_hook(lambda gradient: gradient * 0 + 3)
    weight.register_post_accumulate_grad_hook(seen.append)
    placed(model)
    model(torch.tensor([1])).sum().backward()
    assert model[0].weight is model[1].weight is weight is seen[0]
    assert type(weight) is nn.Parameter and vars(weight) == {"decays": False}
    assert weight.grad.eq(3).all()


@pytest.mark.parametrize("precision", [None, "int8"])
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_gpu)])
def test_a_visit_leaves_no_trace(precision, device):
    model = mlp()
    model[0].requires_grad_(False)
    before, tensors = copy.deepcopy(model.state_dict()), prepared(model, precision)
    with tensors.visiting(tensors.tensors, torch.device(device)):
        with tensors.visiting(["0.weight", "3.bias"], torch.device(device)):
            model[3].bias.data = torch.ones(4, device=device)
        model(torch.randn(8, 64, device=device)).sum().backward()
        torch.optim.SGD(model[3].parameters(), 1.0).step()
        model[1].running_var = torch.zeros(64)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(type(weight) is nn.Parameter and weight.grad is None for weight in model.parameters())


@pytest.mark.parametrize("precision", [None, "nf4"])
def test_a_rough_visit_fills_a_large_matrix_and_defers_it_again(precision):
    with torch.device("meta"):
        model = nn.Linear(2048, 1024).requires_grad_(False)
    tensors = prepared(model, precision)
    with tensors.visiting(["weight"], CPU, rough=True):
        assert 0.01 < model.weight.std() < 0.03
        assert sum(part.nbytes for part in plain_parts(model.weight)) == tensors.placed_bytes(["weight"])
    assert is_absent(model.weight) and is_absent(model.bias)


@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=needs_gpu)])
@pytest.mark.parametrize("build", [quantised_by_bitsandbytes, quantised_by_torchao])
def test_quantised_weights_are_stored_and_restored(build, device, tmp_path):
    """The meta device stands in for a card."""
    torch.manual_seed(0)
    model, other, saved = build(tmp_path / "a"), build(tmp_path / "b"), build(tmp_path / "c")
    tensors, others, expected = prepared(model), prepared(other), loss_of(model)
    with tensors.visiting(tensors.tensors, torch.device(device)):
        assert {part.device.type for weight in model.parameters() for part in plain_parts(weight)} == {device}
    stored = tensors.stored(tensors.tensors)
    assert {type(tensor) for tensor in stored.values()} == {torch.Tensor}
    if build is quantised_by_bitsandbytes:
        assert stored.keys() == model.state_dict().keys() > tensors.keys.keys()
    save_file(stored, tmp_path / "stored.safetensors")
    assert loss_of(other) != expected
    for key, tensor in map_file(tmp_path / "stored.safetensors").items():
        others.restore(key, tensor)
    fill_model(saved, map_file(tmp_path / "stored.safetensors"))
    prepared(saved)  # or bitsandbytes takes another kernel on some CPUs
    assert loss_of(other) == loss_of(saved) == expected

    name = next(name for name, weight in tensors.tensors.items() if len(plain_parts(weight)) > 1)
    tensors.release(name)
    with pytest.raises(WeightNotHere, match=name):
        loss_of(model)


def doubly_quantised(values, **options):
    import bitsandbytes

    layer = bitsandbytes.nn.Linear4bit(64, 64, bias=False, quant_type="nf4")
    layer.weight = bitsandbytes.nn.Params4bit(values, quant_type="nf4", module=layer, **options).to(CPU)
    return layer


@pytest.mark.parametrize("offset", [0.5, 2.123456])
def test_a_weight_that_another_device_quantised_is_restored_exactly(offset):
    from bitsandbytes.functional import dequantize_4bit

    def values(layer):
        return dequantize_4bit(layer.weight.data, layer.weight.quant_state)

    original = torch.randn(64, 64)
    trained, resumed, saved = (doubly_quantised(original) for _ in range(3))
    state = trained.weight.quant_state
    state.offset.fill_(offset)
    state.state2.code = state.state2.code * 1.001
    stored, tensors = ModelTensors(trained).stored(["weight"]), ModelTensors(resumed)
    for key, tensor in stored.items():
        tensors.restore(key, tensor)
    fill_model(saved, stored)
    assert torch.equal(values(resumed), values(trained)) and torch.equal(values(saved), values(trained))

    key = "weight.quant_state.bitsandbytes__nf4"
    for options in ({"blocksize": 128}, {"compress_statistics": False}):
        with pytest.raises(HetPipeError, match="weight was quantised in another way"):
            ModelTensors(doubly_quantised(original, **options)).restore(key, stored[key])


def test_restoring_names_what_does_not_fit():
    tensors = ModelTensors(mlp())
    with pytest.raises(HetPipeError, match=r"has 9\.weight, which the model lacks"):
        tensors.restore("9.weight", torch.ones(1))
    with pytest.raises(HetPipeError, match=r"0\.bias of shape \[1\] does not fit"):
        tensors.restore("0.bias", torch.ones(1))


def test_a_filled_model_is_mapped_and_can_be_saved(tmp_path):
    trained = language_model(tie_word_embeddings=True)
    trained.save_pretrained(tmp_path / "trained")
    with torch.device("meta"):
        model = language_model(tie_word_embeddings=True)
    prepared(model)
    mapped = map_file(tmp_path / "trained" / "model.safetensors")
    fill_model(model, mapped)
    assert model.lm_head.weight.data_ptr() == mapped["model.embed_tokens.weight"].data_ptr()
    model.save_pretrained(tmp_path / "again")
    assert loss_of(pretrained(tmp_path / "again")) == loss_of(trained)


def test_saving_an_adapter_fills_no_frozen_weight(tmp_path):
    with torch.device("meta"):
        model = with_lora(language_model())
    tensors = prepared(model)
    fill_model(model, {name: torch.ones(weight.shape) for name, weight in tensors.trainable.items()})
    model.save_pretrained(tmp_path)
    assert all(tensor.eq(1).all() for tensor in map_file(tmp_path / "adapter_model.safetensors").values())
    assert all(is_absent(weight) for weight in model.parameters() if not weight.requires_grad)
