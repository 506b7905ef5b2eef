"""A model's sizes and times, layer by layer. Keys are snake_case, as in published layer profiles."""

from pydantic import ConfigDict, Field

from hetpipe_core.record import Record

PROFILE_VERSION = 1
CPU = "cpu"
"""The product under which times measured on one CPU core are filed."""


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


class CardProfile(ProfileRecord):
    """What profiling found out about a device, beside its layer times."""

    memory_mib: int | None = Field(None, ge=0)
    optimizer_seconds: float | None = Field(None, ge=0)
    """One optimizer step over all trainable weights."""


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
