"""A worker's half of the isotropic merge: each matrix of its steps, U·S·Vᵀ, becomes mean(S)·U·Vᵀ.

Newton-Schulz steps stand in for the SVD. They bring every singular value above a fiftieth of the largest few to within
a tenth of one level, and lift smaller ones only in proportion. So the result keeps the numerical rank. A weight that
did not move stays exactly still. Nothing here waits for a card.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from hetpipe_core.wsp.merge import BATCH_VALUES, is_stack, matrix_shape, reshaping_group

Quintic = tuple[float, float, float]
"""The coefficients of s, s³ and s⁵."""

QUINTICS: list[Quintic] = [(7.2896, -20.1333, 14.4247), (3.3311, -2.6465, 0.5812), (2.2231, -1.5777, 0.3975)]
"""Each is the closest to 1 on the range that the one before leaves of [0.02, 1], widened by 1% for rounding."""
WORKING_NORM = 128.0
"""With this Frobenius norm, a Gram matrix neither overflows in fp16 nor sinks into its subnormal numbers."""
LARGEST_LIFT = 2.0
"""A row or column that reshaping would lengthen by more keeps its own step. Like an unused row of an embedding, it may
have moved by weight decay alone, which reshaping would make up to 50 times as fast."""


def make_isotropic(steps: Iterable[Tensor], factor: float = 1.0) -> None:
    """Reshape a wave's steps in place and multiply them by `factor`. A convolution has a row for each filter,
    and each of a layer's fused experts is a matrix of its own.

    The factor is safe only because reshaping has shrunk the strongest directions, in which the workers agree. So
    vectors stay as they are, and a matrix with few directions gets at most the fourth root of their number. That is
    about what reshaping takes off the strongest direction of a LoRA adapter's steps.
    """
    alike: dict[object, list[Tensor]] = defaultdict(list)
    for step in steps:
        if shape := matrix_shape(step.shape):
            alike[reshaping_group(*shape), step.dtype, step.device].extend(
                step.unbind() if is_stack(step.shape) else [step]
            )
    for group in alike.values():
        size = max(BATCH_VALUES // max(map(Tensor.numel, group)), 1)
        for start in range(0, len(group), size):
            _reshape_together(group[start : start + size], factor)


def isotropic(matrices: Tensor, dtype: torch.dtype, factor: float = 1.0) -> Tensor:
    """For a batch of matrices that have no more rows than columns. The products are computed in `dtype`."""
    norms = _norms(matrices)
    directions = (matrices * (WORKING_NORM / norms)).to(dtype)
    # A Gram matrix squares the range of the singular values, which 16 bits cannot follow through all the steps.
    rounds = [QUINTICS[:1], QUINTICS[1:]] if dtype.itemsize == 2 else [QUINTICS]
    for number, quintics in enumerate(rounds):
        directions = _newton_schulz(directions, quintics, rescale=number == 0)
    directions = directions.to(matrices.dtype)
    # The multiple of U·Vᵀ that is nearest to the matrix is mean(S), over the directions that were kept.
    levels = (matrices * directions).sum((1, 2), keepdim=True) / _norms(directions).square()
    return directions.mul_(factor * levels)


def _reshape_together(steps: Sequence[Tensor], factor: float) -> None:
    matrices = [step.flatten(1) for step in steps]
    tall = [matrix.shape[0] > matrix.shape[1] for matrix in matrices]
    wide = [matrix.T if turned else matrix for matrix, turned in zip(matrices, tall, strict=True)]
    batch = _padded(wide) if len(wide) > 1 else wide[0].unsqueeze(0)
    factor = min(factor, batch.shape[1] ** 0.25)
    results = isotropic(batch, _product_dtype(batch), factor)
    for side in (1, 2):
        before, after = (torch.linalg.vector_norm(each, dim=side, keepdim=True) for each in (batch, results))
        torch.where(after > before.mul_(factor * LARGEST_LIFT), batch, results, out=results)
    results.masked_fill_(batch == 0, 0)  # what the task has masked or pruned must not move
    for step, result, turned in zip(steps, _corners(results, wide), tall, strict=True):
        step.copy_((result.T if turned else result).view(step.shape))


def _padded(matrices: list[Tensor]) -> Tensor:
    batch = matrices[0].new_zeros(len(matrices), *max(matrix.shape for matrix in matrices))
    torch._foreach_copy_(_corners(batch, matrices), matrices)
    return batch


def _corners(batch: Tensor, matrices: list[Tensor]) -> list[Tensor]:
    return [padded[:, : matrix.shape[1]] for padded, matrix in zip(batch, matrices, strict=True)]


def _newton_schulz(matrices: Tensor, quintics: Sequence[Quintic], rescale: bool) -> Tensor:
    """Apply the polynomials to the singular values. Only the first and the last product involve the longer side."""
    gram = matrices @ matrices.mT
    if rescale:
        gram_norms = _norms(gram)
        gram /= gram_norms
    square = gram @ gram
    if rescale:  # by the 8-norm of the singular values, which is a close bound on the largest
        square_norms = _norms(square)
        square /= square_norms
        gram /= square_norms.sqrt()
    product = multiplier = _multiplier(gram, square, quintics[0])
    for quintic in quintics[1:]:
        gram = multiplier @ gram @ multiplier
        multiplier = _multiplier(gram, gram @ gram, quintic)
        product = multiplier @ product
    if rescale:
        product *= (gram_norms * square_norms.sqrt()).rsqrt()
    return product @ matrices


def _multiplier(gram: Tensor, square: Tensor, quintic: Quintic) -> Tensor:
    """a·I + b·G + c·G², which multiplies each singular value s by a + b·s² + c·s⁴. It takes `square`'s memory."""
    first, third, fifth = quintic
    multiplier = square.mul_(fifth).add_(gram, alpha=third)
    multiplier.diagonal(dim1=1, dim2=2).add_(first)
    return multiplier


def _norms(matrices: Tensor) -> Tensor:
    """Frobenius norms to divide by: that of a zero matrix counts as 1."""
    norms: Tensor = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
    return norms.masked_fill_(norms == 0, 1)


def _product_dtype(matrices: Tensor) -> torch.dtype:
    """fp16 on a card with tensor cores. Unlike bf16, all of them have it, and its rounding adds less to the rank."""
    tensor_cores = matrices.is_cuda and torch.cuda.get_device_capability(matrices.device) >= (7, 0)
    return torch.float16 if tensor_cores else matrices.dtype
