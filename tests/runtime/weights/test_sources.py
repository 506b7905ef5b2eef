import random

import pytest
import torch

from hetpipe.weights import preparing, sources
from hetpipe.weights.absent import is_absent
from hetpipe.weights.origins import notices_of
from hetpipe.weights.sources import read_source
from hetpipe_core.errors import HetPipeError
from tests.runtime.weights.models import CPU, language_model, placed, prepared, pretrained, with_lora

NAME = "base_model.model.model.layers.1.mlp.up_proj.base_layer.weight"


@pytest.fixture
def folder(tmp_path):
    language_model().bfloat16().save_pretrained(tmp_path, max_shard_size="60KB")
    return tmp_path


@pytest.mark.parametrize("precision", [None, "nf4"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_every_frozen_weight_of_from_pretrained_is_found_again(folder, dtype, precision):
    model = with_lora(pretrained(folder, dtype=dtype))
    frozen = {name: weight.clone() for name, weight in model.named_parameters() if not weight.requires_grad}
    tensors = placed(model, precision)
    found, stored = tensors.sources(tensors.tensors), tensors.stored(frozen)
    assert found[NAME].key == "model.layers.1.mlp.up_proj.weight"
    assert is_absent(stored[NAME]) == (precision is not None and dtype == torch.float32)
    torch.testing.assert_close({key: read_source(source) for key, source in found.items()}, frozen, rtol=0, atol=0)
    torch.testing.assert_close(stored, frozen, rtol=0, atol=0)
    assert tensors.source_bytes(tensors.tensors) == sum(weight.nbytes for weight in frozen.values())
    assert tensors.original_bytes(tensors.tensors) == 0


def test_placing_and_restoring_leave_a_weight_mapped_until_it_is_written(folder):
    tensors = placed(with_lora(pretrained(folder)))
    weight = tensors.tensors[NAME]
    tensors.restore(NAME, weight.clone())
    assert tensors.mapped_bytes([NAME]) == weight.nbytes
    tensors.restore(NAME, weight + 1)
    assert tensors.mapped_bytes([NAME]) == 0
    assert tensors.sources([NAME]) == {}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_any_change_is_seen_and_the_file_is_hashed_once(folder, dtype, monkeypatch):
    tensors = prepared(with_lora(pretrained(folder, dtype=dtype)))
    tensors.place([NAME], CPU)
    first, values, draw = tensors.sources([NAME]), tensors.tensors[NAME].data.view(-1), random.Random(0)
    monkeypatch.delattr(sources, "_sha256")
    for _ in range(50):
        before, (one, other) = values.clone(), draw.sample(range(len(values)), 2)
        values[one], values[other] = draw.choice([(before[other], before[one]), (-before[one], -before[other])])
        assert tensors.sources([NAME]) == (first if torch.equal(values, before) else {})
        values.copy_(before)
        assert tensors.sources([NAME]) == first != {}


def test_a_changed_or_missing_file_is_named_and_no_longer_referred_to(folder):
    tensors = prepared(with_lora(pretrained(folder)))
    source = tensors.sources([NAME])[NAME]
    language_model().bfloat16().save_pretrained(folder / "other", max_shard_size="60KB")
    path = folder / source.file
    (folder / "other" / path.name).replace(path)
    assert tensors.sources([NAME]) == {}
    with pytest.raises(HetPipeError, match=f"{path} has changed"):
        read_source(source)
    path.unlink()
    with pytest.raises(HetPipeError, match=f"cannot read {path}: No such file"):
        read_source(source)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
def test_a_copy_of_the_whole_model_is_pointed_out(folder, dtype, monkeypatch):
    monkeypatch.setattr(preparing, "_NOTABLE_BYTES", 10_000)
    prepared(model := pretrained(folder, dtype=dtype))
    assert ("RAM of every process" in "".join(notices_of(model))) == (dtype == torch.float32)


def test_a_model_that_only_shares_the_config_has_no_sources_for_its_matrices(folder):
    import transformers

    config = transformers.AutoConfig.from_pretrained(folder)
    tensors = prepared(with_lora(transformers.AutoModelForCausalLM.from_config(config)))
    assert tensors.source_bytes([NAME]) == 0 and tensors.sources([NAME]) == {}
