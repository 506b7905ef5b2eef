"""A model's sizes and times, layer by layer. Keys are snake_case, as in published layer profiles."""

from typing import Literal

from pydantic import ConfigDict, Field

from hetpipe_core.record import Record, added

PROFILE_VERSION = 1
CPU = "cpu"
"""The product under which times measured on one CPU core are filed."""

Division = Literal["operators", "blocks"]
"""How a model is divided into layers. `blocks` keeps the model's repeated modules whole, and runs them as written.
`operators` may also cut inside them, and is all that release 1 knows. A layer's number holds for one division only."""


class ProfileRecord(Record):
    model_config = ConfigDict(alias_generator=None)


class Layer(ProfileRecord):
    """Sizes are in bytes. A weight belongs to the first layer that uses it."""

    name: str
    inputs: list[str] = Field(default_factory=list)
    """The layers whose outputs this one reads."""
    parameter_bytes: int = Field(ge=0)
    """Weights and buffers, frozen ones included."""
    output_bytes: int = Field(ge=0)
    """Per sample."""
    stored_bytes: int | None = Field(None, ge=0)
    """Per sample, kept for the backward pass."""
    trainable_values: int | None = Field(None, ge=0)
    """How many of its weights are trained. Unset, all are."""
    cut_bytes: int | None = Field(None, ge=0)
    """Per sample, all that crosses a cut after this layer. Unset, it follows from `inputs` and `output_bytes`."""
    tied_bytes: int = Field(0, ge=0)
    """Per minibatch, what crosses that cut at any batch size: mostly trainable weights that later layers use too."""
    borrowed_bytes: int = Field(0, ge=0)
    """Frozen weights of earlier layers that this one reads. Its stage keeps a copy."""
    peak_bytes: int | None = added(default=None, ge=0)
    """Per sample, the most that is in use during its two passes, `stored_bytes` included and weights aside."""
    source_bytes: int = added(default=0, ge=0)
    """Of `parameter_bytes`: frozen weights that come from a file, which checkpoints therefore do not store."""
    mapped_bytes: int = added(default=0, ge=0)
    """Of `source_bytes`: those that a CPU device uses straight from their file, at no cost in private memory."""


class Tie(ProfileRecord):
    """A trainable weight that several layers use. Its owner's stage sends it directly to the readers' stages."""

    size_bytes: int = Field(ge=0)
    owner: int = Field(ge=0)
    readers: list[int]


class CardProfile(ProfileRecord):
    """What profiling found out about a device, beside its layer times."""

    memory_mib: int | None = Field(None, ge=0)
    optimizer_seconds: float | None = Field(None, ge=0)
    """One optimizer step over all trainable weights."""
    free_mib: int | None = added(default=None, ge=0)
    """What a process that has started CUDA can still allocate on it."""


class Profile(ProfileRecord):
    format_version: int = PROFILE_VERSION
    model: str
    layers: list[Layer] = Field(min_length=1)
    seconds: dict[str, dict[int, list[tuple[float, float]]]]
    """By product and batch size: each layer's forward and backward time for the whole batch."""
    cards: dict[str, CardProfile] = Field(default_factory=dict)
    value_bytes: int = Field(4, ge=1)
    """The size of one trainable weight on stages and servers: 4, or 8 for a float64 model."""
    optimizer_copies: float = Field(2, ge=0)
    """Optimizer state as a multiple of the trainable weights: 2 for Adam, 1 for SGD with momentum."""
    samples: int | None = Field(None, ge=1)
    """The size of the data set."""
    startup_mib: int | None = Field(None, ge=0)
    """The peak RAM of a process that runs the task's function and splits its model."""
    unsplittable: str | None = None
    """Why the model could not be cut. It then has one layer."""
    division: Division = added(default="operators")
    ties: list[Tie] | None = added(default=None)
    """Unset in release 1's profiles, which give only each layer's `tied_bytes`."""
    microbatches_checked: bool = added(default=False)
    """Whether the parts of a minibatch were compared with the whole."""
    indivisible: str | None = added(default=None)
    """Why the parts of a minibatch do not give the whole's loss and gradients, if they were found not to."""
