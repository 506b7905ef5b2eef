"""Small models for the tests of `hetpipe.weights`, and a way to prepare one as `load_task` does."""

import torch
from torch import nn

from hetpipe.task import Task
from hetpipe.weights.model_tensors import ModelTensors
from hetpipe.weights.preparing import prepare_weights
from hetpipe_core.api.job import JobSpec

CPU = torch.device("cpu")
IDS = (torch.arange(4)[:, None] * 3 + torch.arange(8)) % 40


def prepared(model, precision=None, seed=0, watch=None, **fields):
    spec = JobSpec.model_validate({"task": "a:b", "batchSize": 4, "seed": seed, "frozenPrecision": precision})
    prepare_weights(Task(model=model, data=[0], loss=print, optimizer=print, **fields), spec, watch)
    return ModelTensors(model)


def placed(model, precision=None, **fields):
    tensors = prepared(model, precision, **fields)
    tensors.place(tensors.tensors, CPU)
    return tensors


def mlp(width=64):
    return nn.Sequential(nn.Linear(width, width), nn.BatchNorm1d(width), nn.Tanh(), nn.Linear(width, 4))


def language_model(family="Llama", **more):
    import transformers

    sizes = {"vocab_size": 40, "hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
    if family != "GPT2":
        sizes |= {"intermediate_size": 96, "num_key_value_heads": 2}
    config = getattr(transformers, f"{family}Config")(**sizes, bos_token_id=0, eos_token_id=0, **more)
    return transformers.AutoModelForCausalLM.from_config(config)


def with_lora(model, **more):
    import peft

    return peft.get_peft_model(model, peft.LoraConfig(**{"r": 2, "target_modules": "all-linear"} | more))


def pretrained(folder, **more):
    import transformers

    return transformers.AutoModelForCausalLM.from_pretrained(folder, **more)


def loss_of(model, ids=IDS):
    return model(input_ids=ids, labels=ids, use_cache=False).loss


def quantised_by_bitsandbytes(folder, **options):
    from transformers import BitsAndBytesConfig

    language_model().save_pretrained(folder)
    config = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4", **options)
    return with_lora(pretrained(folder, quantization_config=config, device_map="cpu"))


def quantised_by_torchao(_folder):
    from torchao.quantization import Int8WeightOnlyConfig, quantize_

    model = language_model()
    quantize_(model.model.layers.requires_grad_(False), Int8WeightOnlyConfig())
    return model
