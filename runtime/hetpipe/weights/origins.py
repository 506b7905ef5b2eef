"""What is known about a model's tensors beyond their values. All `ModelTensors` of one model share it."""

from collections import defaultdict
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from hetpipe.weights.files import FileTensor
from hetpipe_core.api.job import FrozenPrecision


@dataclass
class Origin:
    """Where one tensor's values came from."""

    file: FileTensor | None = None
    """Where they seem to come from. `sources` checks that before a checkpoint relies on it."""
    original: Tensor | None = None
    """The values, perhaps in the file's type, of a tensor that is still deferred or has been packed."""
    random: bool = False
    """Whether an initialiser makes them."""
    precision: FrozenPrecision | None = None
    """What placing converts the tensor to."""
    sha256: str | None = None
    verified: bytes | None = None
    """The fingerprint that the values had when they were last found equal to the file's."""


_ORIGINS: WeakKeyDictionary[nn.Module, dict[str, Origin]] = WeakKeyDictionary()
_NOTICES: WeakKeyDictionary[nn.Module, list[str]] = WeakKeyDictionary()


def notices_of(model: nn.Module) -> list[str]:
    """What the user should know about how the model's weights were loaded. The profile carries it to the plan."""
    return _NOTICES.setdefault(model, [])


def origins_of(model: nn.Module) -> dict[str, Origin]:
    """By tensor name."""
    return _ORIGINS.setdefault(model, defaultdict(Origin))
