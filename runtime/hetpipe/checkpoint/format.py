"""The format of a checkpoint: a folder of safetensors parts, `checkpoint.json`, and `SHA256SUMS` over them all.

A tensor's key is `weights/NAME` for an entry of the model's state_dict, and `optimizer/WORKER/NAME/...` for a
parameter's optimizer state. No key depends on the cuts. The scheduler's and the random state follow from the seed and
the number of samples.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pydantic import Field
from torch import Tensor

from hetpipe_core.errors import HetPipeError
from hetpipe_core.formats.plan import Plan
from hetpipe_core.record import Record

CHECKPOINT_VERSION = 1
STATE_FILE = "checkpoint.json"
SUMS_FILE = "SHA256SUMS"
WEIGHTS = "weights/"
OPTIMIZER = "optimizer/"
PART_BYTES = 64 << 20


class Evaluated(Record):
    samples: int
    seconds: float
    eval_loss: float | None
    metrics: dict[str, float]


class History(Record):
    minibatches: int = 0
    samples: int = 0
    """Also the offset in the job's stream of samples."""
    seconds: float = 0.0
    loss: float | None = None
    evaluations: list[Evaluated] = Field(default_factory=list)


class WorkerLayout(Record):
    batch_size: int
    last_layers: list[int]


class CheckpointState(Record):
    format_version: int = CHECKPOINT_VERSION
    owner: str
    history: History
    seed: int
    shuffle: bool
    epoch_size: int
    samples_per_step: int | None
    """In synchronous mode."""
    layout: list[WorkerLayout]
    aliases: dict[str, str]
    """The further names of tied tensors, each of which is stored once."""
    optimizers: list[dict[str, Any]]
    """By worker and parameter name, flattened. Empty for a worker whose state is worker 0's."""
    loss_scales: list[tuple[float, int] | None]


def layout_of(plan: Plan) -> list[WorkerLayout]:
    return [
        WorkerLayout(batch_size=worker.batch_size, last_layers=[stage.last_layer for stage in worker.stages])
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


def flatten(value: Any, key: str, tensors: dict[str, Tensor]) -> Any:
    """`value` as JSON. Its tensors go into `tensors`, under keys that start with `key`."""
    if isinstance(value, Tensor):
        tensors[key] = value.to_dense()
        return {"tensor": key}
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        return {"dict": {name: flatten(item, f"{key}/{name}", tensors) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {kind: [flatten(item, f"{key}/{index}", tensors) for index, item in enumerate(value)]}
    if isinstance(value, float):
        return {"float": repr(float(value))}  # JSON has no infinity
    if value is None or isinstance(value, str | int):
        return value
    raise HetPipeError(f"{key} is a {type(value).__name__}; a checkpoint holds tensors, numbers, text, lists and dicts")


def unflatten(value: Any, tensors: Mapping[str, Tensor]) -> Any:
    match value:
        case {"tensor": key}:
            return tensors[key]
        case {"dict": items}:
            return {name: unflatten(item, tensors) for name, item in items.items()}
        case {"list": items}:
            return [unflatten(item, tensors) for item in items]
        case {"tuple": items}:
            return tuple(unflatten(item, tensors) for item in items)
        case {"float": text}:
            return float(text)
    return value
