"""Tries a stream's own `shard` and `state_dict` on its first samples, before a job relies on them."""

from typing import Any, NamedTuple

from hetpipe.data.fingerprints import COMPARED_SAMPLES, Fingerprint, all_same, fingerprint
from hetpipe.data.generators import held_objects
from hetpipe.data.indexed import BadSample
from hetpipe.data.position import ShardPosition
from hetpipe.data.sampling import stream_head
from hetpipe.data.shards import END, ShardReader
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError

_COUNTING_STEPS = ("SkipExamplesIterable", "TakeExamplesIterable")
"""What `skip` and `take` of Hugging Face `datasets` add. Sharded, they count in each shard, and so pick other samples:
a training stream would then hold most of the samples that were set aside for evaluation."""
_SHUFFLING_STEP = "BufferShuffledExamplesIterable"
"""What its `shuffle` adds. The state leaves out the samples in the buffer."""


class StreamAbilities(NamedTuple):
    """The fields of `DataFacts` that only a stream sets."""

    shards: int | None
    restores: bool
    repeats: bool
    notices: list[str]


def head_fingerprints(task: Task, field: str, seed: int) -> list[Fingerprint | None]:
    return [_of_sample(sample) for sample in stream_head(task, field, seed, COMPARED_SAMPLES)]


def examine_stream(task: Task, spec: JobSpec, head: list[Fingerprint | None]) -> StreamAbilities:
    notices = []
    held = {type(value).__name__ for value in held_objects(task.data)}
    stateful = all(hasattr(task.data, method) for method in ("state_dict", "load_state_dict"))
    restores = stateful and _SHUFFLING_STEP not in held and _restores(task, spec.seed, head)
    shards = _own_shards(task.data)
    if shards != 1 and (fault := _sharding_fault(task, spec.seed, held)):
        shards = 1
        notices.append(f"Task.data is not sharded, because {fault}.")
    # This comes last, so that it also shows whether the trials above have moved the stream.
    repeats = all_same(head, head_fingerprints(task, "data", spec.seed))
    if not repeats:
        cause = "Task.data gives other samples each time that it is read from the start"
        if spec.minibatches is None:
            raise HetPipeError(
                f"{cause}, so an epoch would repeat some and miss others; let `__iter__` start afresh, and seed "
                "its generators. For an endless stream of random samples, set spec.minibatches"
            )
        notices.append(f"{cause}, so HetPipe cannot ensure that each sample is trained once.")
    elif not restores:
        cause = "has no state_dict and load_state_dict"
        if stateful:
            cause = "does not return to the same sample after load_state_dict (a shuffle buffer does that)"
        notices.append(f"Task.data {cause}, so a resumed job reads the epoch again up to where it stopped.")
    return StreamAbilities(shards, restores, repeats, notices)


def _own_shards(stream: Any) -> int | None:
    if not callable(getattr(stream, "shard", None)):
        return 1
    most = getattr(stream, "num_shards", None)
    return most if isinstance(most, int) and most > 0 else None


def _sharding_fault(task: Task, seed: int, held: set[str]) -> str | None:
    if held.intersection(_COUNTING_STEPS):
        return "it uses skip or take, which pick other samples in a shard"
    try:
        halves = [
            _following(ShardReader(task, "data", seed, number=half, shards=2), COMPARED_SAMPLES) for half in (0, 1)
        ]
    except Exception as error:
        return f"shard(2, index) raised {type(error).__name__}: {error}"
    return "shard(2, 0) and shard(2, 1) begin with the same samples" if all_same(*halves) else None


def _restores(task: Task, seed: int, head: list[Fingerprint | None]) -> bool:
    """Stop after a few samples, go on in a new reader from the state alone, and compare what follows."""
    stop = min(3, len(head) - 1)
    reader = ShardReader(task, "data", seed, restores=True)
    try:
        _following(reader, stop)
        if (state := reader.position().state) is None:
            return False
        reader = ShardReader(task, "data", seed, start=ShardPosition(taken=stop, state=state))
        return all_same(head[stop:], _following(reader, len(head) - stop))
    except Exception:
        return False


def _following(reader: ShardReader, count: int) -> list[Fingerprint | None]:
    samples = (reader.take() for _ in range(count))
    return [_of_sample(sample) for sample in samples if sample is not END]


def _of_sample(sample: Any) -> Fingerprint | None:
    return None if isinstance(sample, BadSample) else fingerprint(sample)
