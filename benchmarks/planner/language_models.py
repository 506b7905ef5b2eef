"""Profiles of Llama-like models, worked out from their dimensions. Nothing in them is measured."""

from typing import NamedTuple

from hetpipe_core.formats.profile import Layer, Profile

TOKENS = 1024
REFERENCE_CARD = "NVIDIA-GeForce-RTX-3090"
FLOPS = {2: 50e12, 4: 22e12}
"""What the reference card is taken to reach, by the bytes of an activation."""
LAUNCH_SECONDS = 0.0005
"""The part of a layer's forward pass that does not grow with the batch."""


class Dimensions(NamedTuple):
    blocks: int
    width: int
    feed_forward: int
    key_width: int
    vocabulary: int


SIZES = {
    "3.3B": Dimensions(28, 3072, 8192, 2560, 32_000),
    "8B": Dimensions(32, 4096, 14_336, 1024, 128_256),
    "70B": Dimensions(80, 8192, 28_672, 1024, 128_256),
}


def language_model(size: str, activation_bytes: int = 2, lora: bool = False) -> Profile:
    """With `lora`, the blocks' weights are frozen at 4 bits, the others at 16, and adapters of rank 16 are trained."""
    blocks, width, feed_forward, key_width, vocabulary = SIZES[size]
    block_values = width * (2 * width + 2 * key_width + 3 * feed_forward)
    hidden = TOKENS * width * activation_bytes
    logits = TOKENS * vocabulary * 4

    def layer(name: str, values: int, stored: int, peak: int) -> Layer:
        trained, weights = values, 4 * values
        if lora:
            is_block = name.startswith("block")
            trained = 16 * (9 * width + 2 * key_width + 3 * feed_forward) if is_block else 0
            weights = 4 * trained + int(values * (0.53 if is_block else 2))
        return Layer(
            name=name,
            parameter_bytes=weights,
            trainable_values=trained,
            output_bytes=hidden,
            stored_bytes=stored,
            peak_bytes=peak,
        )

    stored = TOKENS * (10 * width + 2 * key_width + 4 * feed_forward) * activation_bytes
    layers = [
        layer("embedding", vocabulary * width, 0, hidden),
        *(layer(f"block{index}", block_values, stored, stored * 5 // 4) for index in range(blocks)),
        layer("norm", width, 2 * hidden, 3 * hidden),
        layer("head", vocabulary * width, logits, 3 * logits),
    ]
    multiplied = [0, *[block_values + TOKENS * width] * blocks, 0, vocabulary * width]

    def times(batch: int) -> list[tuple[float, float]]:
        forwards = (LAUNCH_SECONDS + batch * TOKENS * 2 * values / FLOPS[activation_bytes] for values in multiplied)
        return [(forward, forward * (1 if lora else 2)) for forward in forwards]

    return Profile(model=size, layers=layers, seconds={REFERENCE_CARD: {1: times(1), 8: times(8)}})
