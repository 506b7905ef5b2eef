"""Unmodified Hugging Face models, built small from their configs."""

import warnings

import torch
import transformers
from torch.nn.utils.rnn import pad_sequence

from tests.models import sentences, task_of

SMALL = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
NO_DROPOUT = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
TOKENS = {"vocab_size": 32, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}


def pad(lines):
    tokens = pad_sequence(lines, batch_first=True)
    fields = {
        "input_ids": tokens,
        "attention_mask": (tokens != 0).long(),
        "labels": tokens.masked_fill(tokens == 0, -100),
    }
    return transformers.BatchEncoding(fields)


def language_task(model, shift=0, samples=24):
    def loss(model, batch):
        return model(**batch).loss, (batch["labels"][:, shift:] != -100).sum()

    return task_of(model, sentences(samples), loss, collate=pad)


def image_task(model):
    images = torch.randn(24, 3, 16, 16, dtype=torch.float64)
    data = [{"pixel_values": image, "labels": image.mean((1, 2)).argmax()} for image in images]
    return task_of(model, data, lambda model, batch: model(**batch).loss)


def _gpt2(**fields):
    dropout = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop"], 0.0)
    return transformers.GPT2LMHeadModel(
        transformers.GPT2Config(n_embd=8, n_layer=2, n_head=2, **dropout, **TOKENS, **fields)
    )


def gpt2():
    return language_task(_gpt2(), shift=1, samples=25)


def lora():
    import peft

    config = peft.LoraConfig(r=2, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True, task_type="CAUSAL_LM")
    return language_task(peft.get_peft_model(_gpt2(initializer_range=0.5), config), shift=1)


def _llama(**fields):
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(num_key_value_heads=1, **SMALL, **TOKENS, **fields))


def llama(checkpointing=None):
    model = _llama()
    if checkpointing:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            model.gradient_checkpointing_enable({"use_reentrant": checkpointing == "reentrant"})
    return language_task(model, shift=1)


def mixtral(balanced=False):
    """When `balanced`, hooks inside the blocks collect the routers' scores for the loss."""
    experts = {"num_local_experts": 4, "experts_implementation": "eager", "output_router_logits": balanced}
    config = transformers.MixtralConfig(num_key_value_heads=1, **experts, **SMALL, **TOKENS)
    return language_task(transformers.MixtralForCausalLM(config), shift=1)


def distilling():
    """Its loss reads a hidden state that a hook on a block collects."""

    def loss(model, batch):
        outputs = model(**batch, output_hidden_states=True)
        return outputs.loss + outputs.hidden_states[1].square().mean()

    return task_of(_llama(), sentences(24), loss, collate=pad)


def layer_drop():
    sizes = {"hidden_size": 8, "ffn_dim": 16, "num_hidden_layers": 5, "num_attention_heads": 2}
    config = transformers.OPTConfig(layerdrop=0.5, dropout=0.1, **sizes, **TOKENS)
    return language_task(transformers.OPTForCausalLM(config), shift=1)


def bert():
    return language_task(transformers.BertForMaskedLM(transformers.BertConfig(**SMALL, **NO_DROPOUT, **TOKENS)))


def t5():
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 16, "num_layers": 2, "num_heads": 2}
    config = transformers.T5Config(dropout_rate=0.0, decoder_start_token_id=0, **sizes, **TOKENS)
    return language_task(transformers.T5ForConditionalGeneration(config))


def resnet():
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8, 8], depths=[1, 1], num_labels=3)
    return image_task(transformers.ResNetForImageClassification(config))


def vit():
    config = transformers.ViTConfig(image_size=16, patch_size=8, num_labels=3, **SMALL, **NO_DROPOUT)
    return image_task(transformers.ViTForImageClassification(config))
