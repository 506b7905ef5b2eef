"""Sees the user's code as a sequence of steps: the calls of blocks, and the calls of torch between them.

This runs between a stage's kernels, where the processor's caches are cold and Python is slow. So what happens for
every step avoids context managers and Counters.
"""

import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch._functorch import vmap
from torch.autograd.function import _SingleLevelFunction
from torch.overrides import TorchFunctionMode, _get_current_function_mode, _pop_mode, _push_mode
from torch.utils.checkpoint import CheckpointFunction, checkpoint

from hetpipe.splitting.blocks.compilation import Compilation, restore_compilation, turn_compilation_off
from hetpipe.splitting.blocks.modules import Block

QUERIES = frozenset(
    """
    shape size dim ndim ndimension numel nelement __len__ __hash__ dtype element_size is_floating_point is_complex
    device get_device is_cuda is_cpu is_meta is_mps is_xpu is_xla is_ipu is_mtia is_maia _set_grad_enabled
    """.split()  # noqa: SIM905
)
"""Any stage can answer these for itself."""
WEIGHT_QUERIES = QUERIES | {"requires_grad", "is_leaf", "layout", "is_sparse", "is_nested", "is_quantized", "nbytes"}
"""These are no use of a weight."""
_CHECKPOINT_SETUP = "_checkpoint_without_reentrant_generator"
_SETUP_DEPTH = 6
_ABSENT = object()
_CONTAINERS = (list, tuple, dict)


@dataclass(slots=True)
class Step:
    label: str
    """A block's path, or a function's name."""
    site: tuple[str, str, int, int]
    """Tells it from the other steps of a pass: its label, the place of its call, and how often that came before."""
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    block: Block | None = None

    def run(self) -> Any:
        return self.function(*self.args, **self.kwargs)

    def leaves(self) -> list[Any]:
        return flatten([*self.args, *self.kwargs.values()])


def flatten(items: Iterable[Any]) -> list[Any]:
    found = []
    for item in items:
        if isinstance(item, _CONTAINERS):
            found += flatten(item.values() if isinstance(item, dict) else item)
        else:
            found.append(item)
    return found


def label_of(func: Any) -> str:
    """A function's name, or that of the attribute that it gets or sets."""
    label: str = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", label) if label in ("__get__", "__set__") else label


def checkpoint_region() -> object:
    """Differs for each call of `torch.utils.checkpoint` that is under way."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    return hooks and hooks[0]


class Steps(TorchFunctionMode):
    """Hands each step to `take`. What happens inside a step is not seen, and runs at full speed."""

    def __init__(self, blocks: Sequence[Block], names: Mapping[int, str]) -> None:
        """`names` are those of the model's tensors, by id."""
        super().__init__()
        self._blocks, self._names = blocks, names
        self._thread = threading.get_ident()
        self._passive = False
        self._stopped = False
        self._pushed = False
        self._calls: dict[tuple[str, str, int], int] = {}
        self._compilation: Compilation | None = None
        """As it is outside, while it is turned off here."""

    def take(self, step: Step) -> Any:
        raise NotImplementedError

    def device_of(self, weight: Tensor) -> torch.device:
        """What the code is told when it asks where a weight is, which may be on another stage."""
        return weight.device

    def watch(self, code: Callable[[], Any]) -> Any:
        """Calls `code`, and returns its result."""
        interceptions = [(vars(vmap), "_flat_vmap", functools.partial(self._call, "vmap", None, vmap._flat_vmap))]
        interceptions += map(self._interception, self._blocks)
        originals = [(table, name, table.get(name, _ABSENT)) for table, name, _ in interceptions]
        # Function.apply goes on to this class, so `alias = MyFunction.apply`, bound at import, is caught too.
        with attribute_set(_SingleLevelFunction, "apply", classmethod(self._apply_function())):
            try:
                _set_entries(interceptions)
                self._step_in()
                return code()
            finally:
                self._step_aside()
                _set_entries(originals)

    def stop_watching(self) -> None:
        """Called during a step. The rest of the pass then runs as it is."""
        self._stopped = True

    def own_step(self, label: str, function: Callable[..., Any], *args: Any) -> Any:
        return self._call(label, None, function, *args)

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        label = label_of(func)
        is_weight = bool(args) and id(args[0]) in self._names
        if is_weight and label == "device":
            return self.device_of(args[0])
        if (
            label in (WEIGHT_QUERIES if is_weight else QUERIES)
            or (step := self._step(label, None, func, args, kwargs or {})) is None
        ):
            return func(*args, **(kwargs or {}))
        self._passive = True
        try:
            return self.take(step)
        finally:
            self._passive = self._stopped

    def _call(self, label: str, block: Block | None, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if (step := self._step(label, block, function, args, kwargs)) is None:
            return function(*args, **kwargs)
        self._passive = True
        self._step_aside()
        try:
            return self.take(step)
        finally:
            if not self._stopped:
                self._passive = False
                self._step_in()

    def _step(self, label: str, block: Block | None, function: Any, args: Any, kwargs: Any) -> Step | None:
        if self._passive or threading.get_ident() != self._thread:
            return None
        if block is not None:
            place = (label, "", 0)
        elif _is_checkpoint_setup(caller := sys._getframe(2)):
            return None
        else:
            place = (label, *_place(caller))
        calls = self._calls[place] = self._calls.get(place, 0) + 1
        return Step(label, (*place, calls), function, args, kwargs, block)

    def _step_in(self) -> None:
        if self._compilation is None:  # or this class would be traced along with the user's code
            self._compilation = turn_compilation_off()
        if not self._pushed:
            _push_mode(self)
            self._pushed = True

    def _step_aside(self) -> None:
        if _get_current_function_mode() is self:
            _pop_mode()
            self._pushed = False
        if self._compilation is not None:
            restore_compilation(self._compilation)
            self._compilation = None

    def _interception(self, block: Block) -> tuple[dict[str, Any], str, Any]:
        """The entry of the block's attributes that makes its calls come here."""
        module = block.module
        if block.hooks_outside:
            return vars(module), "forward", functools.partial(self._call, block.path, block, module.forward)
        # Module.compile uses this attribute, and a call goes there before any hook.
        call = module._compiled_call_impl or module._call_impl
        return vars(module), "_compiled_call_impl", functools.partial(self._call, block.path, block, call)

    def _apply_function(self) -> Callable[..., Any]:
        def apply(kind: Any, *args: Any, **kwargs: Any) -> Any:
            if kind is CheckpointFunction and not self._passive and threading.get_ident() == self._thread:
                # The other kind saves the same memory, and does not hide the blocks that it calls.
                return checkpoint(args[0], *args[2:], use_reentrant=False, preserve_rng_state=args[1])
            real = super(_SingleLevelFunction, kind).apply  # type: ignore[misc]
            return self._call(kind.__name__, None, real, *args, **kwargs)

        return apply


def _set_entries(entries: Iterable[tuple[dict[str, Any], str, Any]]) -> None:
    for table, name, value in entries:
        if value is _ABSENT:
            table.pop(name, None)
        else:
            table[name] = value


def _is_checkpoint_setup(frame: FrameType) -> bool:
    """What `checkpoint` does for itself is no step, since it differs with the device and with outer hooks."""
    for _ in range(_SETUP_DEPTH):
        if frame.f_code.co_name == _CHECKPOINT_SETUP:
            return True
        frame = frame.f_back or frame
    return False


def _place(frame: FrameType) -> tuple[str, int]:
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("torch.", __name__)):
        frame = frame.f_back
    return frame.f_code.co_name, frame.f_lasti


@contextmanager
def attribute_set(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Like `mock.patch.object`, but quick enough for every minibatch."""
    kind: Any = type if isinstance(owner, type) else object  # a module's own __setattr__ may forward it
    before = vars(owner).get(name, _ABSENT)
    kind.__setattr__(owner, name, value)
    try:
        yield
    finally:
        if before is _ABSENT:
            kind.__delattr__(owner, name)
        else:
            kind.__setattr__(owner, name, before)
