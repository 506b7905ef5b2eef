"""`frozenPrecision`: which weights it converts, and the kernels that convert rows of them both ways."""

import importlib
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from hetpipe.weights.absent import is_absent
from hetpipe_core.api.job import FrozenPrecision
from hetpipe_core.errors import HetPipeError

NF4_BLOCK = 64
HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}


def convertible(model: nn.Module, precision: FrozenPrecision) -> set[str]:
    """The names of the frozen weights that this precision applies to. A tied one must qualify in all its modules."""
    if precision not in HALF_TYPES:
        _kernels()
    owners: list[Any] = [module for module in model.modules() if hasattr(type(module), "get_output_embeddings")]
    heads = [owner.get_output_embeddings() for owner in owners]
    in_heads = {id(part) for head in heads if isinstance(head, nn.Module) for part in head.modules()}
    kept = set()
    for module in model.modules():
        for weight in module._parameters.values():
            if weight is None:
                continue
            if precision in HALF_TYPES:
                suits = weight.element_size() > 2 and not _writes_its_weights(module)
            else:
                suits = _multiplies(module, weight) and id(module) not in in_heads
            if not suits:
                kept.add(id(weight))
    return {name for name, weight in model.named_parameters() if id(weight) not in kept and _is_frozen_matrix(weight)}


def _is_frozen_matrix(weight: Tensor) -> bool:
    own_class = weight.own_class if is_absent(weight) else type(weight)  # type: ignore[attr-defined]
    if own_class is not nn.Parameter or weight.requires_grad or weight.layout != torch.strided:
        return False
    return weight.is_floating_point() and weight.element_size() > 1 and weight.dim() > 1 and weight.numel() > 0


def _multiplies(module: nn.Module, weight: Tensor) -> bool:
    """As in QLoRA, embeddings and the output layer are left alone: rounding them costs the most accuracy."""
    kind = type(module).__name__
    if isinstance(module, nn.Linear | nn.MultiheadAttention) or kind == "Conv1D":
        return weight.dim() == 2
    return kind.endswith("Experts") and weight.dim() == 3  # transformers stacks a layer's experts in one tensor


def _writes_its_weights(module: nn.Module) -> bool:
    return isinstance(module, nn.RNNBase) or getattr(module, "max_norm", None) is not None


def packed_row(precision: FrozenPrecision, columns: int) -> tuple[int, torch.dtype, int]:
    """For one row: how many codes, their type, and how many fp32 scales."""
    if precision == "nf4":
        blocks = -(-columns // NF4_BLOCK)
        return blocks * NF4_BLOCK // 2, torch.uint8, blocks
    return (columns, torch.int8, 1) if precision == "int8" else (columns, HALF_TYPES[precision], 0)


def packed_bytes(precision: FrozenPrecision, shape: torch.Size) -> int:
    codes, dtype, scales = packed_row(precision, shape[-1])
    return shape[:-1].numel() * (codes * dtype.itemsize + scales * 4)


def pack_rows(precision: FrozenPrecision, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Codes and scales. No block spans two rows, so any rows can be unpacked alone."""
    if precision == "nf4":
        padded = F.pad(rows.float(), (0, -rows.shape[1] % NF4_BLOCK))
        codes, scales = _kernels().quantize_4bit(padded.contiguous(), NF4_BLOCK, "nf4", torch.uint8)
    elif precision == "int8":
        # The CUDA kernel takes only fp16, so each row is first brought into its range.
        scales = rows.abs().amax(1, keepdim=True).float()
        unit = (rows / scales).nan_to_num_(nan=1.0).contiguous()
        codes = _kernels().int8_vectorwise_quant(unit.half() if rows.is_cuda else unit.float())[0]
    else:
        codes, scales = rows.to(HALF_TYPES[precision]), rows.new_empty(len(rows), 0, dtype=torch.float32)
    return codes.reshape(len(rows), -1), scales.reshape(len(rows), scales.numel() // len(rows))


def unpack_rows(precision: FrozenPrecision, codes: Tensor, scales: Tensor, columns: int, dtype: torch.dtype) -> Tensor:
    kernels = torch.ops.bitsandbytes
    if precision == "nf4":
        shape = [codes.shape[0], 2 * codes.shape[1]]
        kernel_type = torch.float32 if dtype == torch.float64 else dtype
        rows = kernels.dequantize_4bit(codes.reshape(-1, 1), scales.reshape(-1), NF4_BLOCK, "nf4", shape, kernel_type)
        rows = rows if shape[1] == columns else rows[:, :columns].contiguous()
    else:
        rows = kernels.int8_vectorwise_dequant(codes, scales) if precision == "int8" else codes
    unpacked: Tensor = rows.to(dtype)
    return unpacked


def _kernels() -> Any:
    try:
        importlib.import_module("bitsandbytes")
    except ModuleNotFoundError:
        raise HetPipeError("spec.frozenPrecision: nf4 and int8 need bitsandbytes, the quantize extra") from None
    return torch.ops.bitsandbytes
