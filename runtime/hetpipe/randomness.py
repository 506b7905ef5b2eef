"""Seeds and preserves the global generators of Python, NumPy and torch."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def derive_seed(*parts: int | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest(), "little") >> 1


def seed_everything(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)


@contextmanager
def randomness_kept(device: torch.device | None = None) -> Iterator[None]:
    python, numpy = random.getstate(), np.random.get_state()
    # Seeding reaches the current card too, whichever device the caller uses.
    on_card = torch.cuda.is_initialized() or (device is not None and device.type == "cuda")
    cards = [device if device is not None and device.type == "cuda" else torch.cuda.current_device()] if on_card else []
    try:
        with torch.random.fork_rng(cards):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
