"""Chooses the modules that run as they are, with no cut inside them."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass

from torch import Tensor, nn

from hetpipe.weights.model_tensors import ModelTensors

_LISTS = (nn.ModuleList, nn.Sequential)
_NEVER_CALLED = (nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)


@dataclass(frozen=True, eq=False)
class Block:
    path: str
    module: nn.Module
    names: tuple[str, ...]
    """Its parameters and buffers."""
    hooks_outside: bool = False
    """Set if its forward hooks hand results to the code around it. They then count as that code."""


def find_blocks(model: nn.Module, tensors: ModelTensors) -> list[Block]:
    """The members of lists of alike modules, and the largest other modules that contain no such list."""
    total = _size(model)
    declared = {name for module in model.modules() for name in getattr(module, "_no_split_modules", None) or ()}
    blocks: dict[nn.Module, Block] = {}

    def visit(parent: nn.Module, prefix: str) -> None:
        repeated = _repeated_classes(parent)
        for name, module in parent.named_children():
            stays_whole = type(module) in repeated or type(module).__name__ in declared or has_backward_hooks(module)
            if isinstance(module, _NEVER_CALLED) or (not stays_whole and _is_container(module, total)):
                visit(module, f"{prefix}{name}.")
            elif stays_whole or _tensors(module):
                blocks.setdefault(module, _block(prefix + name, module, tensors))

    visit(model, "")
    return list(blocks.values())


def opened(block: Block, tensors: ModelTensors, hooked: Collection[nn.Module]) -> Iterator[Block]:
    """What replaces a block whose results also leave it by other ways than its return value."""
    if not block.hooks_outside and [module for module in block.module.modules() if module in hooked] == [block.module]:
        yield Block(block.path, block.module, block.names, hooks_outside=True)
        return
    for name, child in block.module.named_children():
        inner = _block(f"{block.path}.{name}", child, tensors)
        if isinstance(child, _NEVER_CALLED):
            yield from opened(inner, tensors, ())
        elif inner.names or has_backward_hooks(child):
            yield inner


def has_backward_hooks(module: nn.Module) -> bool:
    return bool(module._backward_hooks or module._backward_pre_hooks)


def _block(path: str, module: nn.Module, tensors: ModelTensors) -> Block:
    names = [tensors.names[id(tensor)] for tensor in _tensors(module) if id(tensor) in tensors.names]
    return Block(path, module, tuple(names))


def _is_container(module: nn.Module, total: int) -> bool:
    """Whether it holds a list of blocks, or wraps most of the model."""
    if any(_is_list_of_blocks(inner) for inner in module.modules()):
        return True
    has_own_weights = any(True for _ in module.parameters(recurse=False))
    return not has_own_weights and not hasattr(module, "weight") and 2 * _size(module) > total


def _is_list_of_blocks(module: nn.Module) -> bool:
    if not isinstance(module, _LISTS):
        return False
    return any(count > 1 for count in Counter(type(member) for member in module if _tensors(member)).values())


def _repeated_classes(module: nn.Module) -> set[type]:
    """The classes of which a list has two members with weights of the same shapes."""
    if not isinstance(module, _LISTS):
        return set()
    builds: Counter[tuple[type, Hashable]] = Counter(
        (type(member), tuple(tensor.shape for tensor in _tensors(member))) for member in module
    )
    return {kind for (kind, shapes), count in builds.items() if count > 1 and shapes}


def _tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def _size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())
