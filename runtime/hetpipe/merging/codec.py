"""Rounds a flat tensor to 4 or 8 bits a value, and leaves the rounding error in it to be sent the next time.

Each block of 64 values has one bf16 scale, and each value is a whole multiple of it: up to 7 times in either
direction, or 127. So a zero stays exactly zero, and a block with a NaN or an infinity arrives as NaN. The bytes are:

    scales (bf16) | the values after the last pair of whole blocks (bf16) | multiples (int8)

At 4 bits a byte holds 16·a + b, where a is from the first half of the blocks and b from the second. A multiple times
its scale is exact in 32 bits, so all who add the same bytes to the same values get the same result, on any device.
Nothing here waits for a card.
"""

import torch
from torch import Tensor

from hetpipe_core.api.job import Compression
from hetpipe_core.wsp.routes import BLOCK_VALUES, CODE_BITS

_PAIR = 2 * BLOCK_VALUES
_SMALLEST_SCALE = 2.0**-100
"""Far from the subnormal numbers, which some devices flush to zero. A block of zeros gets this scale."""


def encoded_bytes(size: int, compression: Compression) -> int:
    whole = size - size % _PAIR
    return 2 * _floats(size) + whole * CODE_BITS[compression] // 8


def encode(unsent: Tensor, compression: Compression) -> Tensor:
    """The bytes for these values, on their device. What the bytes lack stays in `unsent`."""
    blocks, rest = _blocks_and_rest(unsent)
    encoded = unsent.new_empty(encoded_bytes(len(unsent), compression), dtype=torch.uint8)
    scales, rounded_rest, codes = _fields(encoded, len(unsent))
    largest = 2 ** (CODE_BITS[compression] - 1) - 1
    multiples = blocks.abs()
    # A scale that bf16 rounds down by 1/256 still leaves the largest multiple below 127.5.
    scales.copy_(multiples.amax(1, keepdim=True).div_(largest).clamp_min_(_SMALLEST_SCALE))
    steps = scales.to(unsent.dtype)
    torch.div(blocks, steps, out=multiples).round_()
    blocks.addcmul_(multiples, steps, value=-1)
    if compression == "int4":
        high, low = multiples.tensor_split(2)
        multiples = low.add_(high, alpha=16)
    codes.copy_(multiples)
    if len(rest):
        rest.sub_(rounded_rest.copy_(rest))
    return encoded


def add_decoded(values: Tensor, encoded: Tensor, compression: Compression, factor: float = 1.0) -> Tensor:
    """Add `factor` times what the bytes stand for to `values`, and return those."""
    if len(encoded) != (due := encoded_bytes(len(values), compression)):
        raise ValueError(f"{len(values)} values take {due} bytes as {compression}, not {len(encoded)}")
    blocks, rest = _blocks_and_rest(values)
    scales, rounded_rest, codes = _fields(encoded, len(values))
    steps = scales.to(values.dtype)
    if compression == "int4":
        half = len(codes)
        high = codes.add(8).bitwise_and_(-16)  # 16·a
        multiples = high.to(values.dtype)
        blocks[:half].addcmul_(multiples, steps[:half], value=factor / 16)
        blocks[half:].addcmul_(multiples.copy_(codes - high), steps[half:], value=factor)
    else:
        blocks.addcmul_(codes.to(values.dtype), steps, value=factor)
    if len(rest):
        rest.add_(rounded_rest, alpha=factor)
    return values


def stands_for_finite(encoded: Tensor, size: int) -> bool:
    """Whether all `size` values are finite. It reads only the scales and the last few values."""
    return bool(encoded[: 2 * _floats(size)].view(torch.bfloat16).isfinite().all())


def _floats(size: int) -> int:
    return size // _PAIR * 2 + size % _PAIR


def _blocks_and_rest(values: Tensor) -> tuple[Tensor, Tensor]:
    whole = len(values) - len(values) % _PAIR
    return values[:whole].view(-1, BLOCK_VALUES), values[whole:]


def _fields(encoded: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Views of the scales, of the last few values and of the multiples."""
    blocks, border = size // _PAIR * 2, 2 * _floats(size)
    floats = encoded[:border].view(torch.bfloat16)
    return floats[:blocks, None], floats[blocks:], encoded[border:].view(torch.int8).view(-1, BLOCK_VALUES)
