"""The format of a checkpoint: a folder of safetensors parts, `checkpoint.json`, and `SHA256SUMS` over them all.

A tensor's key is `weights/NAME` for an entry of the model's state_dict, `ema/NAME` for its moving average, and
`optimizer/WORKER/...` for optimizer state. The scheduler's and the random state follow from the seed and the number
of samples. Version 2 may leave frozen weights in their source files; version 1 stores them all.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import Field
from torch import Tensor

from hetpipe_core.api.job import Compression, Merge
from hetpipe_core.formats.plan import FIRST_RULE, MergeRule, Plan
from hetpipe_core.formats.profile import Division
from hetpipe_core.formats.weight_source import WeightSource
from hetpipe_core.record import Record, added

CHECKPOINT_VERSION = 2
WEIGHTS = "weights/"
OPTIMIZER = "optimizer/"
EMA = "ema/"
PART_BYTES = 64 << 20


class Evaluated(Record):
    """The result of one evaluation, and when it was made."""

    samples: int
    seconds: float
    eval_loss: float | None
    metrics: dict[str, float]


class History(Record):
    """How far the job has come, over all of its attempts."""

    minibatches: int = 0
    samples: int = 0
    """Also the offset in the job's stream of samples."""
    seconds: float = 0.0
    loss: float | None = None
    evaluations: list[Evaluated] = Field(default_factory=list)
    skipped: int = added(default=0)
    """The minibatches that raised or gave NaN, and were passed over."""
    rows: int = added(default=0)
    """The rows of `history.jsonl` so far."""


class WorkerLayout(Record):
    """What must stay the same for a worker to get its own optimizer state back."""

    batch_size: int
    last_layers: list[int]
    microbatches: int = added(default=1)


class CheckpointState(Record):
    """`checkpoint.json`. Weights are named as in the model's state_dict, without the prefix of their keys."""

    format_version: int = CHECKPOINT_VERSION
    owner: str
    history: History
    seed: int
    shuffle: bool
    epoch_size: int | None
    """None for a stream of unknown length."""
    samples_per_step: int | None
    """In synchronous mode."""
    layout: list[WorkerLayout]
    aliases: dict[str, str]
    """The further names of tied tensors, each of which is stored once."""
    optimizers: list[dict[str, Any]]
    """By worker and parameter name, flattened. Empty for a worker whose state is the first one's."""
    loss_scales: list[tuple[float, int] | None]
    division: Division = "operators"
    """The division into layers to which `layout` refers."""
    sources: dict[str, WeightSource] = Field(default_factory=dict)
    """Frozen weights that are not stored, because a file holds them."""
    trainable: list[str] = Field(default_factory=list)
    """What training has changed: trainable parameters and buffers such as batch-norm statistics. Empty in version 1."""
    dtypes: dict[str, str] = Field(default_factory=dict)
    """The model's type, such as torch.bfloat16, for each weight that is stored in another. Results are cast to it."""
    data: dict[str, Any] | None = None
    """The position in the data. None means version 1's order of samples."""
    optimizer_extras: list[dict[str, Any]] = Field(default_factory=list)
    """By worker and stage, flattened: optimizer state that no parameter owns."""
    best_by: str | None = None
    """The job's `checkpoint.keepBest`, if this checkpoint had the best evaluation when it was written."""
    merge: Merge | None = added(default=None)
    compression: Compression | None = added(default=None)

    @property
    def rule(self) -> MergeRule:
        """The job's, which is release 1's if none is recorded."""
        return MergeRule(self.merge or FIRST_RULE.merge, self.compression or FIRST_RULE.compression)


def layout_of(plan: Plan) -> list[WorkerLayout]:
    return [
        WorkerLayout(
            batch_size=worker.batch_size,
            last_layers=[stage.last_layer for stage in worker.stages],
            microbatches=worker.microbatches,
        )
        for worker in plan.workers
    ]


def parts(tensors: Iterable[tuple[str, Tensor]]) -> Iterator[dict[str, Tensor]]:
    """Groups that are small enough to send or write at once."""
    part: dict[str, Tensor] = {}
    size = 0
    for key, tensor in tensors:
        if part and size + tensor.nbytes > PART_BYTES:
            yield part
            part, size = {}, 0
        part[key] = tensor
        size += tensor.nbytes
    if part:
        yield part
