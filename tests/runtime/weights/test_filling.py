import copy

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from hetpipe.weights.absent import is_absent
from hetpipe.weights.constructors import ConstructorWatch
from hetpipe.weights.keys import match_keys
from hetpipe.weights.origins import notices_of
from hetpipe_core.errors import HetPipeError
from tests.runtime.weights.models import CPU, language_model, loss_of, mlp, placed, prepared, with_lora


def on_meta(build, *args, **kwargs):
    with torch.device("meta"):
        return build(*args, **kwargs)


def empty_weights():
    import accelerate

    return accelerate.init_empty_weights()


@pytest.mark.parametrize("context", [lambda: torch.device("meta"), empty_weights])
@pytest.mark.parametrize("family", ["Llama", "GPT2"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
def test_a_sharded_folder_fills_a_tied_model_under_lora(context, family, dtype, tmp_path):
    saved = language_model(family, tie_word_embeddings=True)
    with torch.no_grad():
        for weight in saved.parameters():
            weight.copy_(weight.to(dtype))
    expected = loss_of(saved.eval())
    saved.to(dtype).save_pretrained(tmp_path, max_shard_size="30KB")
    with context():
        model = with_lora(language_model(family, tie_word_embeddings=True))
    tensors = prepared(model, weights=tmp_path)
    frozen = [name for name, weight in model.named_parameters() if not weight.requires_grad]
    assert tensors.mapped_bytes(frozen) == (tensors.placed_bytes(frozen) if dtype == torch.float32 else 0)
    assert tensors.sources(frozen).keys() == set(frozen)
    assert all(is_absent(tensors.tensors[name]) == (dtype != torch.float32) for name in frozen)
    tensors.place(tensors.tensors, CPU)
    assert loss_of(model.eval()) == expected
    assert model.get_output_embeddings().weight is model.get_input_embeddings().weight


@pytest.mark.parametrize(
    ("context", "lora"),
    [
        (lambda: torch.device("meta"), None),
        (lambda: torch.device("meta"), {"modules_to_save": ["lm_head"]}),
        (empty_weights, {"target_modules": ["q", "lm_head"]}),
    ],
)
@pytest.mark.filterwarnings("ignore:Model .*tie_word_embeddings")
def test_a_tie_of_transformers_is_undone_if_the_file_has_two_weights(context, lora, tmp_path):
    import transformers

    def build():
        sizes = {"vocab_size": 40, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
        config = transformers.T5Config(**sizes, decoder_start_token_id=0, tie_word_embeddings=False)
        return transformers.T5ForConditionalGeneration(config)

    saved = build()
    saved.lm_head.weight = nn.Parameter(torch.randn(40, 8))
    saved.save_pretrained(tmp_path)
    expected = transformers.T5ForConditionalGeneration.from_pretrained(tmp_path)
    with context():
        base = build()
        model = with_lora(base, **lora) if lora else base
    placed(model, weights=tmp_path)
    torch.testing.assert_close(loss_of(model.eval()), loss_of(expected))
    assert base.encoder.embed_tokens.weight is base.shared.weight
    assert base.all_tied_weights_keys == expected.all_tied_weights_keys
    (notice,) = notices_of(model)
    assert "shared.weight and lm_head.weight" in notice


def test_another_tie_is_refused_if_the_file_has_two_weights(tmp_path):
    def load(second):
        save_file({"0.weight": torch.zeros(4, 4), "1.weight": second}, tmp_path / "w.safetensors")
        model = on_meta(lambda: nn.Sequential(nn.Embedding(4, 4), nn.Linear(4, 4, bias=False)))
        model[1].weight = model[0].weight
        return prepared(model, weights=tmp_path)

    assert list(load(torch.zeros(4, 4)).tensors) == ["0.weight"]
    with pytest.raises(HetPipeError, match=r"0\.weight and 1\.weight have different values"):
        load(torch.ones(4, 4).tril(-1))


def test_buffers_that_stayed_on_the_cpu_are_loaded_too(tmp_path):
    saved = mlp()
    saved(torch.randn(8, 64))
    save_file(saved.state_dict(), tmp_path / "w.safetensors")
    with empty_weights():
        model = mlp()
    placed(model, weights=tmp_path)
    torch.testing.assert_close(model.state_dict(), saved.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("model", "file", "expected"),
    [
        ("net.a.w net.b.w head.w", "a.w b.w", "a.w b.w -"),
        ("a.w b.w", "net.a.w net.b.w head.w", "net.a.w net.b.w"),
        ("0.w 1.w head.0.w", "0.w 1.w", "0.w 1.w -"),
        ("student.a.w teacher.a.w", "a.w", "- -"),
        ("base_model.model.a.base_layer.w base_model.model.h.modules_to_save.default.w", "a.w h.w", "a.w h.w"),
    ],
)
def test_keys_match_across_one_prefix(model, file, expected):
    matches = match_keys(model.split(), set(file.split()))
    assert [matches.get(key, "-") for key in model.split()] == expected.split()


def without(key):
    return lambda state: {name: value for name, value in state.items() if name != key}


BAD_FILES = {
    r"no key of .* can be matched": lambda state: {"other": torch.ones(1)},
    r"3\.bias has the shape \[5\] .* has \[4\]": lambda state: state | {"3.bias": torch.ones(5)},
    r"no values for the frozen 0\.weight": without("0.weight"),
    r"3\.weight, while head\.weight of the same shape": lambda state: (
        without("3.weight")(state) | {"head.weight": state["3.weight"]}
    ),
    r"0\.weight is stored as torch\.int8": lambda state: state | {"0.weight": state["0.weight"].to(torch.int8)},
}


@pytest.mark.parametrize("words", BAD_FILES)
def test_a_file_that_does_not_fit_is_refused(words, tmp_path):
    save_file(BAD_FILES[words](mlp().state_dict()), tmp_path / "w.safetensors")
    model = on_meta(mlp)
    model[0].requires_grad_(False)
    with pytest.raises(HetPipeError, match=f"^Task.weights: .*{words}"):
        prepared(model, weights=tmp_path / "w.safetensors")


def test_a_place_without_whole_files_is_refused(tmp_path):
    def refused(words, place, model=None):
        with pytest.raises(HetPipeError, match=f"^Task.weights: .*{words}"):
            prepared(model or on_meta(mlp), weights=place)

    refused("No such file", tmp_path / "nothing")
    refused("holds no .safetensors file", tmp_path)
    for name in "ab":
        save_file(mlp().state_dict(), tmp_path / f"{name}.safetensors")
    refused("both .* hold", tmp_path)
    refused("no values for most of the model", tmp_path / "a.safetensors", on_meta(lambda: mlp().append(mlp(256))))
    refused("only tensors on the meta device", tmp_path / "a.safetensors", mlp())
    (tmp_path / "a.safetensors").write_bytes((tmp_path / "a.safetensors").read_bytes()[:-9])
    refused("not a whole safetensors file", tmp_path / "a.safetensors")
    (tmp_path / "model.safetensors.index.json").write_text("[]")
    refused("not an index of shards", tmp_path)


@pytest.mark.parametrize("initialize", [None, lambda module: nn.init.constant_(module.weight, 7)])
def test_a_new_head_starts_afresh(initialize, tmp_path):
    saved = mlp()
    save_file(without("3.weight")(saved.state_dict()), tmp_path / "w.safetensors")
    model = on_meta(mlp)
    placed(model, weights=tmp_path, initialize=initialize)
    assert notices_of(model) == ([] if initialize else ["Task.weights has no values for 3.weight, which start afresh"])
    assert torch.equal(model[3].bias, saved[3].bias) and torch.equal(model[0].weight, saved[0].weight)
    assert model[3].weight.eq(7).all() if initialize else 0 < model[3].weight.abs().max() <= 1 / 8


@pytest.mark.parametrize(
    ("frozen", "more", "ending"),
    [(True, {}, ""), (False, {"fused": torch.ones(2)}, ", while its fused go unused")],
)
def test_initialize_does_not_hide_weights_that_the_file_was_meant_to_fill(frozen, more, ending, tmp_path):
    save_file(without("0.weight")(mlp().state_dict()) | more, tmp_path / "w.safetensors")
    model = on_meta(mlp)
    model[0].requires_grad_(not frozen)
    prepared(model, weights=tmp_path, initialize=lambda module: None)
    name = "the frozen 0.weight" if frozen else "0.weight"
    assert notices_of(model) == [f"Task.weights has no values for {name}, which start afresh{ending}"]


def test_initial_values_depend_on_the_seed_and_not_on_what_else_is_placed():
    def values(seed, order):
        tensors = prepared(on_meta(language_model), seed=seed)
        state = torch.get_rng_state()
        tensors.place(list(tensors.trainable)[order], CPU)
        assert torch.equal(state, torch.get_rng_state())
        return {name: weight for name, weight in tensors.trainable.items() if not is_absent(weight)}

    whole, part, reseeded = values(1, slice(None)), values(1, slice(None, None, -3)), values(2, slice(1))
    assert len(part) == 7 and all(torch.equal(whole[name], weight) for name, weight in part.items())
    assert not any(torch.equal(whole[name], weight) for name, weight in reseeded.items())
    assert not torch.equal(*(whole[f"model.layers.{block}.mlp.up_proj.weight"] for block in (0, 1)))


BUILDS = {
    "llama": lambda: with_lora(language_model(initializer_range=0.3)),
    "gaussian": lambda: with_lora(language_model(), r=16, init_lora_weights="gaussian"),
    "gpt2": lambda: language_model("GPT2"),
    "mixtral": lambda: language_model("Mixtral"),
    "transformer": lambda: nn.Transformer(64, 4, 1, 1, 128, batch_first=True),
    "lstm": lambda: nn.LSTM(32, 32),
    "batch norm": mlp,
}


@pytest.mark.parametrize("build", BUILDS)
def test_the_default_is_what_building_on_the_cpu_gives(build):
    torch.manual_seed(0)
    ordinary, model = BUILDS[build](), on_meta(BUILDS[build])
    placed(model)
    torch.testing.assert_close(dict(model.named_buffers()), dict(ordinary.named_buffers()))
    for name, weight in ordinary.named_parameters():
        ours = model.get_parameter(name)
        if weight.std() == 0:
            assert torch.equal(ours, weight), name
        else:
            assert ours.std().item() == pytest.approx(weight.std().item(), rel=5 / weight.numel() ** 0.5), name


def notices_after(build, **fields):
    with ConstructorWatch() as watch:
        model = on_meta(build)
    prepared(model, watch=watch, **fields)
    return notices_of(model)


@pytest.mark.parametrize("build", BUILDS)
def test_constructors_that_are_repeated_get_no_notice(build):
    assert notices_after(BUILDS[build]) == []


SETTERS = {
    "init": lambda layer: nn.init.normal_(layer.weight, std=0.01),
    "constant": lambda layer: nn.init.zeros_(layer.weight),
    "skipped on meta": lambda layer: nn.init.trunc_normal_(layer.weight),
    "data": lambda layer: layer.weight.data.mul_(0.1),
    "a row": lambda layer: layer.weight.data.__setitem__(0, 1),
    "other data": lambda layer: setattr(layer.weight, "data", torch.randn(4, 64) * 0.02),
    "another parameter": lambda layer: setattr(layer, "weight", nn.Parameter(torch.eye(4, 64))),
}


@pytest.mark.parametrize("setter", SETTERS)
def test_values_that_are_lost_on_the_meta_device_get_a_notice_with_their_line(setter, tmp_path):
    def build():
        SETTERS[setter]((model := mlp())[3])
        return copy.deepcopy(model).double()

    (notice,) = notices_after(build)
    assert f"{__file__}:{SETTERS[setter].__code__.co_firstlineno} gives to 3.weight are lost" in notice
    assert notices_after(build, initialize=lambda module: None) == []
    save_file(mlp().state_dict(), tmp_path / "w.safetensors")
    assert notices_after(build, weights=tmp_path) == []


def test_a_parameter_on_the_cpu_that_the_file_would_change_gets_a_notice(tmp_path):
    save_file(mlp().state_dict(), tmp_path / "w.safetensors")
    model = on_meta(mlp)
    model[3].bias = nn.Parameter(torch.zeros(4))
    prepared(model, weights=tmp_path)
    (notice,) = notices_of(model)
    assert "has values for 3.bias, but they are not loaded" in notice


def test_a_deferred_weight_fills_itself_when_used():
    lazily, eagerly = on_meta(nn.LSTM, 4, 4), on_meta(nn.LSTM, 4, 4)
    prepared(lazily), placed(eagerly)
    for model in (lazily, eagerly):
        model(torch.ones(3, 4))[0].sum().backward()
    assert torch.equal(lazily.weight_hh_l0.grad, eagerly.weight_hh_l0.grad) and lazily.weight_hh_l0.grad.any()


class Unfillable(nn.Module):
    def __init__(self, kind):
        super().__init__()
        if kind == "parameter":
            self.table = nn.Parameter(torch.ones(4))
        elif kind == "attribute":
            self.table = torch.ones(4)
        else:
            self.register_buffer("table", torch.ones(4, dtype=kind), persistent=False)


@pytest.mark.parametrize("kind", ["parameter", "attribute", torch.float32, torch.int64, torch.bool])
def test_a_tensor_that_nothing_fills_is_refused_by_name(kind):
    with pytest.raises(HetPipeError, match=r"0\.table is on the meta device"):
        placed(nn.Sequential(on_meta(Unfillable, kind)))
    if kind != "attribute":
        tensors = placed(nn.Sequential(on_meta(Unfillable, kind)), initialize=lambda module: module.table.fill_(1))
        assert tensors.tensors["0.table"].eq(1).all()


def test_an_adapter_whose_start_cannot_be_repeated_is_refused():
    import peft

    config = peft.LoHaConfig(r=2, target_modules=["q_proj"])
    with pytest.raises(HetPipeError, match=r"the adapter .*q_proj\.hada_w1_a is on the meta device"):
        placed(on_meta(lambda: peft.get_peft_model(language_model(), config)))
