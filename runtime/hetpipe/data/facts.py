"""What each first stage finds out about its data, and the check that all of them have the same."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

from pydantic import Field

from hetpipe.data.fingerprints import COMPARED_SAMPLES, Fingerprint, all_same, fingerprint, same
from hetpipe.data.indexed import Collator
from hetpipe.data.order import sampler_indices
from hetpipe.data.sampling import check_sampler_fits, declared_length, epoch_size
from hetpipe.data.shards import is_stream
from hetpipe.data.stream_trials import examine_stream, head_fingerprints
from hetpipe.randomness import randomness_kept
from hetpipe.task import Task
from hetpipe_core.api.job import JobSpec
from hetpipe_core.errors import HetPipeError
from hetpipe_core.record import Record

_COMPARED_INDICES = 4096

ADVICE = (
    "the task must build the same data in every process: draw random numbers only from torch, NumPy's global "
    "generator, `random` or a generator with a seed, sort sets and file listings, and give every node the same files"
)


class DataFacts(Record):
    size: int | None
    """The samples in an epoch, if that is known."""
    stream: bool = False
    data_size: int | None = None
    """The length of `Task.data`. With a sampler, an epoch may have another."""
    shards: int | None = 1
    """The most shards into which a stream divides itself, or None for any number."""
    restores: bool = False
    """Whether a stream's `load_state_dict` leads back to the very next sample."""
    repeats: bool = True
    """Whether a stream gives the same samples each time that it is read."""
    fingerprints: list[Fingerprint | None] = Field(default_factory=list)
    sampler: Fingerprint | None = None
    """Of the first indices that `Task.sampler` gives, if the task has one."""
    eval_size: int | None = None
    eval_fingerprints: list[Fingerprint | None] = Field(default_factory=list)
    has_scheduler: bool = False
    notices: list[str] = Field(default_factory=list)


def describe_data(task: Task, spec: JobSpec) -> DataFacts:
    """Loads a few samples. It leaves the global generators and a stream's position as they were."""
    check_sampler_fits(task)
    with randomness_kept():
        facts: dict[str, Any] = {"fingerprints": _fingerprints(task, "data", spec.seed)}
        if task.eval_data is not None:
            facts["eval_size"] = declared_length(task.eval_data)
            facts["eval_fingerprints"] = _fingerprints(task, "eval_data", spec.seed)
        if is_stream(task.data):
            facts |= {"stream": True, **examine_stream(task, spec, facts["fingerprints"])._asdict()}
        if task.sampler is not None:
            facts["sampler"] = _describe_sampler(task, spec.seed)
    size, data_size = epoch_size(task, spec), declared_length(task.data)
    return DataFacts(size=size, data_size=data_size, has_scheduler=task.scheduler is not None, **facts)


def check_same_data(facts_by_process: Mapping[str, DataFacts]) -> None:
    """Workers divide the samples by position, so each must find the same sample at each position."""
    (first_name, first), *others = facts_by_process.items()
    for name, facts in others:
        between = f"between {first_name} and {name}"
        for source, one, other in (
            ("Task.data", first.data_size, facts.data_size),
            ("Task.eval_data", first.eval_size, facts.eval_size),
        ):
            if one != other:
                raise HetPipeError(f"{source} has {one} samples on {first_name} and {other} on {name}; {ADVICE}")
        if first.repeats and facts.repeats:
            _compare("Task.data", first.fingerprints, facts.fingerprints, between)
        _compare("Task.eval_data", first.eval_fingerprints, facts.eval_fingerprints, between)
        if first.size != facts.size or not same(first.sampler, facts.sampler):
            raise HetPipeError(f"Task.sampler gives an order that differs {between}, so samples would repeat; {ADVICE}")
        if first.shards != facts.shards:
            raise HetPipeError(f"the number of shards of Task.data differs {between}; {ADVICE}")


def _compare(source: str, one: list[Fingerprint | None], other: list[Fingerprint | None], between: str) -> None:
    if not all_same(one, other):
        what = "samples differ" if all_same(one[:1], other[:1]) else "the first sample differs"
        raise HetPipeError(
            f"{what} {between}: {source} has another order or other contents in each, "
            f"so some samples would repeat and others never be used; {ADVICE}"
        )


def _fingerprints(task: Task, field: str, seed: int) -> list[Fingerprint | None]:
    """Of a stream's first samples, or of samples spread over a data set."""
    data = getattr(task, field)
    if is_stream(data):
        return head_fingerprints(task, field, seed)
    indices = sorted({(len(data) - 1) * step // (COMPARED_SAMPLES - 1) for step in range(COMPARED_SAMPLES)})
    collator = Collator(task, field, seed, 1, indexed=True)
    loaded = (collator.load(0, [index]) for index in indices)
    # Text in a collated batch is often a path, which may differ between nodes.
    return [None if one.error else fingerprint(one.parts[0].batch, text=False) for one in loaded]


def _describe_sampler(task: Task, seed: int) -> Fingerprint:
    once, again = (list(islice(sampler_indices(task, seed, 0), _COMPARED_INDICES)) for _ in range(2))
    if not once:
        raise HetPipeError("Task.sampler(0) gave no indices")
    if once != again:
        raise HetPipeError(
            "Task.sampler(0) gives another order each time, so workers and resumed jobs would repeat samples; "
            "seed it from the epoch, or draw from torch's, NumPy's or Python's global generator"
        )
    return fingerprint(once)
