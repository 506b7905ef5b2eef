"""LoRA on a Llama of a published size, built on the meta device, with random tokens. It needs no download.

Use it to see how a model would be planned, and how fast it would train, before you fetch its weights.
"""

from typing import Any

import torch

import hetpipe
from hetpipe.examples.finetune_lora import loss
from hetpipe_core.errors import HetPipeError

_FIELDS = "vocab_size hidden_size intermediate_size num_hidden_layers num_attention_heads num_key_value_heads"
SIZES = {
    "tiny": (256, 64, 128, 4, 4, 2),
    "0.5b": (32000, 1536, 4096, 16, 12, 4),
    "1b": (32000, 2048, 5632, 22, 32, 4),
    "8b": (128256, 4096, 14336, 32, 32, 8),
    "70b": (128256, 8192, 28672, 80, 64, 8),
}
"""The values of `_FIELDS`. The last three are those of TinyLlama and of Llama 3."""


def llama_config(size: str) -> Any:
    import transformers

    if size not in SIZES:
        raise HetPipeError(f"spec.args.size must be one of {', '.join(SIZES)}, not {size!r}")
    return transformers.LlamaConfig(**dict(zip(_FIELDS.split(), SIZES[size], strict=True)))


def task(
    size: str = "1b",
    weights: str | None = None,
    context: int = 512,
    samples: int = 4096,
    rank: int = 16,
    lr: float = 2e-4,
    dtype: str = "bfloat16",
) -> hetpipe.Task:
    """Without `weights`, a folder of safetensors files, each stage draws its own weights at random."""
    try:
        import peft
        import transformers
    except ModuleNotFoundError:
        raise HetPipeError("this example needs transformers and peft: pip install transformers peft") from None

    config = llama_config(size)
    with torch.device("meta"):
        base = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype)
        model = peft.get_peft_model(base, peft.LoraConfig(r=rank, lora_alpha=2 * rank, target_modules="all-linear"))
    return hetpipe.Task(
        model=model,
        weights=weights,
        data=torch.randint(config.vocab_size, (samples, context)),
        loss=loss,
        optimizer=lambda named: torch.optim.AdamW([parameter for _, parameter in named], lr),
    )
