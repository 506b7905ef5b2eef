"""Where a job stands in its data. The coordinator sends this to the first stages, and stores it in checkpoints.

A position says nothing of workers, so any plan can go on from it.
"""

from typing import Literal

from hetpipe.data.fingerprints import Fingerprint
from hetpipe.data.order import Order
from hetpipe_core.record import Record


class ShardPosition(Record):
    """How far one logical shard of a stream has been trained in the current epoch."""

    taken: int = 0
    done: bool = False
    following: Fingerprint | None = None
    """Of the next sample. It shows whether the shard was opened again at the right place."""
    state: str | None = None
    """The stream's own `state_dict()` as JSON, if it has one that works."""


class ShardReport(Record):
    """What a worker reports after a wave: the positions of the shards that it reads, by their number."""

    epoch: int
    shards: dict[int, ShardPosition]


class Position(Record):
    kind: Literal["indexed", "sampler", "stream"]
    samples: int
    """Those trained so far, in all epochs."""
    size: int | None
    """The length of `Task.data`, if it has one."""
    fingerprints: list[Fingerprint | None]
    """Of a few samples, to notice on a resume that the data has changed."""
    order: Order = "sequential"
    """For indexed data. The remaining fields are for streams and samplers."""
    limit: int | None = None
    """The offset at which `spec.minibatches` ends the job."""
    total: int | None = None
    """The samples for which the scheduler was built, if the task has one."""
    epoch: int = 0
    shards: tuple[ShardPosition, ...] = ()
    sources: int | None = 1
    """The stream's own number of shards, such as files, from which the logical ones are made."""
    restores: bool = False
    """Whether the stream's `load_state_dict` leads back to the very next sample."""
    repeats: bool = True
    """Whether the stream gives the same samples each time that it is read."""
