"""The plain tensors that make up a quantised one.

There are two kinds. A wrapper, as in torchao, has no storage and names its inner tensors. A Parameter of bitsandbytes
has its own storage for the codes, and keeps the scales in attributes.
"""

import copy
import json
from typing import Any

from torch import Tensor


def is_wrapper(tensor: Tensor) -> bool:
    return hasattr(type(tensor), "__tensor_flatten__")


def inner_tensors(wrapper: Any) -> dict[str, Tensor]:
    return {attribute: getattr(wrapper, attribute) for attribute in wrapper.__tensor_flatten__()[0]}


def companions(tensor: Tensor) -> list[Tensor]:
    """The tensors that bitsandbytes keeps beside a weight, and that must be on the same device."""
    found = [vars(tensor).get("CB"), vars(tensor).get("SCB")]
    state = vars(tensor).get("quant_state")
    while state is not None:
        found += [state.absmax, state.code, state.offset]
        state = state.state2
    return [companion for companion in found if isinstance(companion, Tensor)]


def plain_parts(tensor: Tensor) -> list[Tensor]:
    """The tensors whose storage this one takes. For most, that is the tensor itself."""
    if is_wrapper(tensor):
        return [part for inner in inner_tensors(tensor).values() for part in plain_parts(inner)]
    return [tensor, *(companion for companion in companions(tensor) if companion is not vars(tensor).get("CB"))]


def keyed_parts(key: str, tensor: Tensor) -> dict[str, Tensor]:
    """What a file holds for a tensor: the keys that bitsandbytes itself saves, or a wrapper's inner ones."""
    if is_wrapper(tensor):
        parts = [keyed_parts(f"{key}.{attribute}", inner) for attribute, inner in inner_tensors(tensor).items()]
        return {part_key: part for found in parts for part_key, part in found.items()}
    state = vars(tensor).get("quant_state")
    if state is None:
        return {key: tensor.detach()}
    codes = tensor.detach()
    if getattr(state, "packing_format_for_cpu", False):
        codes, state = _in_saved_order(codes, state)
    return {key: codes} | {f"{key}.{name}": part for name, part in state.as_dict(packed=True).items()}


def restore_settings(tensor: Tensor, stored: Tensor) -> bool:
    """Whether a 4-bit weight has the settings that bitsandbytes stored as text. If so, it takes the offset among them.

    That is the mean of the scales, and its last bits depend on the device that quantised the weight.
    """
    state = vars(tensor).get("quant_state")
    if state is None:
        return False
    own = next(part for name, part in state.as_dict(packed=True).items() if name.startswith("quant_state."))
    ours, theirs = (json.loads(bytes(text.tolist())) for text in (own, stored))
    offset = theirs.pop("nested_offset", None)
    ours.pop("nested_offset", None)
    if ours != theirs:
        return False
    if offset is not None:
        state.offset.fill_(offset)
    return True


def _in_saved_order(codes: Tensor, state: Any) -> Any:
    """On some CPUs, an evaluation makes bitsandbytes reorder a weight's codes in place."""
    from bitsandbytes.functional import _convert_weight_packed_for_cpu_inverse

    return _convert_weight_packed_for_cpu_inverse(codes, copy.copy(state))
