"""Fine-tunes a Hugging Face language model with LoRA on a text file, or on Python's language reference.

Nothing here knows about stages: it is the code that you would write for one card.
"""

from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from torch import Tensor

import hetpipe
from hetpipe_core.errors import HetPipeError


def task(
    model: str = "HuggingFaceTB/SmolLM2-135M-Instruct",
    text: str | None = None,
    context: int = 512,
    rank: int = 8,
    lr: float = 2e-4,
    dtype: str = "auto",
    eval_samples: int = 64,
) -> hetpipe.Task:
    """`model` is a name on the Hugging Face Hub, or a folder. The last tenth of the file `text` is held out.

    With the `dtype` that the model was saved in, its weights stay in their file until a stage takes its own.
    """
    try:
        import peft
        import transformers
    except ModuleNotFoundError:
        raise HetPipeError("this example needs transformers and peft: pip install transformers peft") from None
    transformers.logging.disable_progress_bar()

    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    training, held_out = passages(tokenizer, read_text(text), context)
    base = transformers.AutoModelForCausalLM.from_pretrained(model, dtype=dtype)
    lora = peft.LoraConfig(r=rank, lora_alpha=2 * rank, target_modules="all-linear", task_type="CAUSAL_LM")

    def save(trained: Any, directory: Path) -> None:
        trained.save_pretrained(directory)
        tokenizer.save_pretrained(directory)

    return hetpipe.Task(
        model=peft.get_peft_model(base, lora),
        data=training,
        eval_data=held_out[:: max(len(held_out) // eval_samples, 1)][:eval_samples],
        loss=loss,
        optimizer=lambda named: torch.optim.AdamW([parameter for _, parameter in named], lr, weight_decay=0),
        scheduler=lambda optimizer, steps: transformers.get_linear_schedule_with_warmup(optimizer, steps // 20, steps),
        save=save,
    )


def loss(model: Any, tokens: Tensor) -> Tensor:
    mean: Tensor = model(input_ids=tokens, labels=tokens, use_cache=False).loss
    return mean


def passages(tokenizer: Any, text: str, context: int) -> tuple[Tensor, Tensor]:
    """Rows of `context` tokens: nine tenths to train on, and the rest."""
    tokens = torch.tensor(tokenizer(text, verbose=False)["input_ids"])
    if len(tokens) < 10 * context:
        raise HetPipeError(f"spec.args.text has {len(tokens)} tokens, but needs ten times the context of {context}")
    rows = tokens.unfold(0, context, context)
    boundary = len(rows) * 9 // 10
    return rows[:boundary], rows[boundary:]


def read_text(path: str | None) -> str:
    if path is None:  # topics repeat each other's paragraphs, and the held-out ones must be new
        return "\n\n".join(dict.fromkeys("\n\n".join(topics.values()).split("\n\n")))
    try:
        return Path(path).read_text("utf-8")
    except (OSError, UnicodeDecodeError) as error:
        raise HetPipeError(f"spec.args.text must be a UTF-8 text file: {error}") from None
