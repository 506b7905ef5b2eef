"""A model's sizes and times, layer by layer. Keys are snake_case, as in published layer profiles."""

from typing import Literal, NamedTuple

from pydantic import ConfigDict, Field

from hetpipe_core.record import Record, added

PROFILE_VERSION = 2
"""The newest. Only a profile in blocks needs it: release 1 would apply its layer numbers to another division."""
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
    """Weights and buffers, frozen ones included, after `frozenPrecision`."""
    output_bytes: int = Field(ge=0)
    """Per sample."""
    stored_bytes: int | None = Field(None, ge=0)
    """Per sample, kept for the backward pass."""
    trainable_values: int | None = Field(None, ge=0)
    """How many of its weights are trained. Unset, all are."""
    cut_bytes: int | None = Field(None, ge=0)
    """Per sample, all that crosses a cut after this layer. Unset, it follows from `inputs` and `output_bytes`."""
    tied_bytes: int = Field(0, ge=0)
    """Per minibatch, what crosses that cut at any batch size. In version 1 this includes the trainable weights that
    later layers use too, since release 1 sends them that way. `Profile.fixed_cut_bytes` leaves those out."""
    borrowed_bytes: int = Field(0, ge=0)
    """Frozen weights of earlier layers that this one reads. Its stage keeps a copy."""
    peak_bytes: int | None = added(default=None, ge=0)
    """Per sample, the most that is in use during its two passes, `stored_bytes` included and weights aside."""
    source_bytes: int = added(default=0, ge=0)
    """Frozen weights that come from a file, which checkpoints therefore do not store, at their original precision."""
    mapped_bytes: int = added(default=0, ge=0)
    """Of `parameter_bytes`: what a CPU device uses straight from a file, at no cost in private memory."""
    original_bytes: int = added(default=0, ge=0)
    """Host memory for the original values of weights that `frozenPrecision` converts and that are in no file."""
    narrow_values: int = added(default=0, ge=0)
    """Of `trainable_values`: those that the model holds in a narrower type than `value_bytes`, such as bf16."""
    narrow_bytes: int = added(default=0, ge=0)
    """Their part of `parameter_bytes`. A stage holds it beside their master copies."""
    fixed_stored_bytes: int = added(default=0, ge=0)
    """Of what a pass keeps, the part that is the same at any batch size, such as autocast's copies of the weights.
    `stored_bytes` includes a share of it, and `Profile.stored` takes the two apart."""
    fixed_peak_bytes: int = added(default=0, ge=0)
    """The same for `peak_bytes` and `Profile.peak`: also a dequantised weight, or a gradient before it is added up."""
    step_bytes: int = added(default=0, ge=0)
    """The optimizer's temporary tensors while it steps this layer's weights alone."""
    trainable_shapes: list[list[int]] | None = added(default=None)
    """Of its trainable weights. The cost of the isotropic merge follows from them."""


class PassBytes(NamedTuple):
    """A pass over n samples takes `fixed + n * per_sample` bytes."""

    fixed: float
    per_sample: float


class Tie(ProfileRecord):
    """A trainable weight that several layers use. Its owner's stage sends it directly to the readers' stages."""

    size_bytes: int = Field(ge=0)
    owner: int = Field(ge=0)
    readers: list[int]


class PushProfile(ProfileRecord):
    """What the steps of a push cost on a device: the seconds of a call, and of each byte, value or operation."""

    copy_byte_seconds: float = Field(ge=0, le=1)
    """To host memory, or from it."""
    encode_call_seconds: float = Field(ge=0, le=1e6)
    encode_value_seconds: float = Field(ge=0, le=1)
    reshape_call_seconds: float = Field(ge=0, le=1e6)
    reshape_flop_seconds: float = Field(ge=0, le=1)
    """For each operation that `reshaping_flops` counts at 32 bits, whichever precision the device uses."""


class CardProfile(ProfileRecord):
    """What profiling found out about a device, beside its layer times."""

    memory_mib: int | None = Field(None, ge=0)
    optimizer_seconds: float | None = Field(None, ge=0)
    """One optimizer step over all trainable weights."""
    free_mib: int | None = added(default=None, ge=0)
    """What a process that has started CUDA can still allocate on it."""
    step_copies: float = added(default=0.0, ge=0)
    """How the optimizer's temporary tensors grow with the weights that it steps: 1 for a `foreach` AdamW, and 0 if it
    takes one tensor at a time. A stage needs this multiple of its trainable weights, or its largest `step_bytes`."""
    whole_error: str | None = added(default=None)
    """Why the task's own code fails on this card although its layers run there. It can then be no one-stage worker."""
    cut_seconds: float = added(default=0.0, ge=0)
    """What a stage spends on a minibatch whatever its layers are. It first follows the model's code up to them."""
    cut_factor: float = added(default=1.0, ge=1, le=100)
    """How many times as long the layers take in a pipeline, where each pass finds its activations out of the cache."""
    jitter: float = added(default=0.0, ge=0, le=1)
    """The standard deviation of a minibatch's time, as a share of that time."""
    clip_seconds: float | None = added(default=None, ge=0)
    """Measuring and scaling the gradients of all trainable weights."""
    stash_seconds: float = added(default=0.0, ge=0)
    """Predicting and stashing one version of all trainable weights."""
    pushes: PushProfile | None = added(default=None)


class Profile(ProfileRecord):
    format_version: int = 1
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
    """The size of the data set. Unset for a stream of unknown length."""
    startup_mib: int | None = Field(None, ge=0)
    """The peak private RAM of a process that runs the task's function and splits its model. Pages that are mapped
    from files do not count, except in release 1's profiles."""
    unsplittable: str | None = None
    """Why the model could not be cut. It then has one layer."""
    division: Division = added(default="operators")
    ties: list[Tie] | None = added(default=None)
    """Unset in release 1's profiles, which give only each layer's `tied_bytes`."""
    microbatches_checked: bool = added(default=False)
    """Whether the parts of a minibatch were compared with the whole."""
    indivisible: str | None = added(default=None)
    """Why the parts of a minibatch do not give the whole's loss and gradients, if they were found not to."""
    unmergeable: str | None = added(default=None)
    """Why the task cannot have several workers under WSP: its optimizer would undo each merge."""
    sized_samples: int = added(default=1, ge=1)
    """The batch size by which each layer's `stored_bytes` and `peak_bytes` were divided."""
    notices: list[str] = added(default=[])
    """What the user should know about the model, the data or these measurements."""

    def stored(self, layer: Layer) -> PassBytes:
        """What the layer keeps from its forward pass to its backward pass."""
        total = layer.output_bytes if layer.stored_bytes is None else layer.stored_bytes
        return self._apart(total, layer.fixed_stored_bytes)

    def peak(self, layer: Layer) -> PassBytes:
        """The most that the layer uses during its two passes, beside its weights and their summed gradients."""
        if layer.peak_bytes is None:
            return self.stored(layer)
        return self._apart(layer.peak_bytes, layer.fixed_peak_bytes)

    def fixed_cut_bytes(self, index: int) -> int:
        """What crosses the cut after this layer at any batch size, without the weights in `ties`."""
        ties = (self.ties or []) if self.format_version == 1 else []
        passing = sum(tie.size_bytes for tie in ties if tie.owner <= index < max(tie.readers, default=0))
        return max(0, self.layers[index].tied_bytes - passing)

    def _apart(self, per_sample: int, fixed: int) -> PassBytes:
        return PassBytes(fixed, max(0.0, per_sample - fixed / self.sized_samples))
