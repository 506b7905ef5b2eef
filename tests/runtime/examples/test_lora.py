from pathlib import Path

import pytest
import torch

from hetpipe.examples import finetune_lora, llama_from_config
from hetpipe.loading import load_task
from hetpipe.weights.absent import is_absent
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe_core.api.manifest import load_job
from hetpipe_core.errors import HetPipeError
from tests.runtime.harness import plan_for, spec_of, train
from tests.runtime.weights.models import language_model, pretrained

MANIFEST = Path(__file__).parents[3] / "examples" / "finetune-lora.yaml"


@pytest.mark.parametrize("precision", ["nf4", pytest.param(None, marks=pytest.mark.slow)])
def test_three_stages_train_an_adapter_that_peft_opens(precision, tmp_path):
    import peft
    import transformers

    base, out = tmp_path / "base", tmp_path / "out"
    words = {word: number for number, word in enumerate(["<|endoftext|>", *"abc"])}
    transformers.GPT2Tokenizer(vocab=words, merges=[]).save_pretrained(base)
    torch.manual_seed(0)
    language_model(tie_word_embeddings=True).bfloat16().save_pretrained(base)
    (text := tmp_path / "text").write_text("abc" * 200)

    manifest = load_job(MANIFEST).spec
    args = manifest.args | {"model": str(base), "text": str(text), "context": 6, "lr": 0.01}
    spec = manifest.model_copy(update={"args": args, "frozen_precision": precision, "minibatches": 12})
    trained = train(spec, plan_for(spec, [3], division="blocks"), out)
    assert trained.weights and all("lora_" in key for key in trained.weights)

    tokens = transformers.AutoTokenizer.from_pretrained(out)("abcabc", return_tensors="pt")["input_ids"]
    model = pretrained(base, dtype=torch.float32)
    before = finetune_lora.loss(model, tokens).item()
    after = finetune_lora.loss(peft.PeftModel.from_pretrained(model, out), tokens).item()
    assert after < before - 0.5
    assert after == pytest.approx(trained.summary["evalLoss"], rel=0.03 if precision else 1e-4)


def test_the_default_text_repeats_no_paragraph_and_a_bad_one_is_named(tmp_path):
    paragraphs = finetune_lora.read_text(None).split("\n\n")
    assert len(set(paragraphs)) == len(paragraphs) > 1000
    with pytest.raises(HetPipeError, match=r"spec\.args\.text must be a UTF-8 text file"):
        finetune_lora.read_text(str(tmp_path / "nothing"))


def test_seventy_billion_weights_are_sized_without_being_made():
    task = load_task(spec_of(llama_from_config.task, args={"size": "70b", "samples": 2}, frozenPrecision="nf4"))
    frozen = {name: weight for name, weight in task.model.named_parameters() if not weight.requires_grad}
    assert sum(weight.numel() for weight in frozen.values()) == 70_553_706_496
    blocks, tables, norms = 80 * 855_638_016, 2 * 128256 * 8192, 161 * 8192
    assert ModelTensors(task.model).placed_bytes(frozen) == blocks * 4.5 / 8 + 2 * (tables + norms)
    assert all(map(is_absent, task.model.parameters()))
