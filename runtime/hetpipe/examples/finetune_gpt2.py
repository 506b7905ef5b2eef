"""Fine-tunes a pretrained Hugging Face language model on a text file, or on Python's standard library."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import hetpipe
from hetpipe.examples.byte_gpt import source_files, warm_up_and_decay
from hetpipe_core.errors import HetPipeError

EVAL_SAMPLES = 32
DEFAULT_CHARACTERS = 500_000


def task(
    model: str = "distilbert/distilgpt2", text: str | None = None, context: int = 64, lr: float = 1e-4
) -> hetpipe.Task:
    """`model` is a name on the Hugging Face Hub, or a folder. The last tenth of the file `text` is held out."""
    try:
        import transformers
    except ModuleNotFoundError:
        raise HetPipeError("this example needs the transformers package: pip install transformers") from None
    transformers.logging.disable_progress_bar()
    content = read_text(text)
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    tokens = torch.tensor(tokenizer(content, verbose=False)["input_ids"])
    if len(tokens) < 10 * context:
        raise HetPipeError(f"spec.args.text has {len(tokens)} tokens, but needs ten times the context of {context}")
    passages = tokens.unfold(0, context, context)
    training, held_out = passages.tensor_split([len(passages) * 9 // 10])

    def save(trained: Any, directory: Path) -> None:
        trained.save_pretrained(directory)
        tokenizer.save_pretrained(directory)

    return hetpipe.Task(
        model=transformers.AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32),
        data=training,
        eval_data=held_out[:: max(len(held_out) // EVAL_SAMPLES, 1)][:EVAL_SAMPLES],
        loss=loss,
        optimizer=lambda named: torch.optim.AdamW([parameter for _, parameter in named], lr),
        scheduler=warm_up_and_decay,
        save=save,
    )


def loss(model: Any, tokens: Tensor) -> Tensor:
    mean: Tensor = model(input_ids=tokens, labels=tokens, use_cache=False).loss
    return mean


def read_text(path: str | None) -> str:
    if path is None:
        return "".join(file.read_text("utf-8", "replace") for file in source_files()[0])[:DEFAULT_CHARACTERS]
    try:
        return Path(path).read_text("utf-8")
    except (OSError, UnicodeDecodeError) as error:
        raise HetPipeError(f"spec.args.text must be a UTF-8 text file: {error}") from None
