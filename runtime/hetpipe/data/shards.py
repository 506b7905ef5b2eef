"""Reads one logical shard of a stream, and opens it again exactly where an earlier reader stopped."""

import base64
import copy
import json
import logging
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from safetensors.torch import load, save
from torch.utils.data import IterableDataset

from hetpipe.data.fingerprints import fingerprint, same
from hetpipe.data.generators import GENERATOR_TYPES, held_generators, seed_generators
from hetpipe.data.indexed import BadSample
from hetpipe.data.loaders import note_activity
from hetpipe.data.order import sampler_indices
from hetpipe.data.position import ShardPosition
from hetpipe.data.wire import decode_batch, encode_batch
from hetpipe.randomness import derive_seed, seed_everything
from hetpipe.task import Task
from hetpipe_core.errors import HetPipeError

MAX_STATE_BYTES = 1 << 20
"""A larger `state_dict` is not sent with every wave. Its shard is read again from the start on a resume."""

END: Any = object()
_UNREAD: Any = object()
_LARGEST_COPIED = 256

log = logging.getLogger(__name__)


class BrokenStream(RuntimeError):
    """A stream raised, and cannot go on past that sample."""


def is_stream(data: Any) -> bool:
    return isinstance(data, IterableDataset)


class ShardReader:
    """Shard `number` of `shards` in one epoch. It reads a private copy of the stream, and seeds every sample by its
    place, so that all readers of a shard see the same samples whatever else their processes do."""

    def __init__(
        self,
        task: Task,
        field: str,
        seed: int,
        *,
        number: int = 0,
        shards: int = 1,
        epoch: int = 0,
        start: ShardPosition | None = None,
        restores: bool = False,
        repeats: bool = True,
    ) -> None:
        self._task, self._field, self._seed = task, field, seed
        self.number, self._shards, self._epoch = number, shards, epoch
        self._restores, self._repeats = restores, repeats
        self._known = start or ShardPosition()
        self.taken, self.done = self._known.taken, self._known.done
        self._iterator: Iterator[Any] | None = None
        self._next = _UNREAD

    def name(self, place: int) -> str:
        return f"{place} of shard {self.number}" if self._shards > 1 else str(place)

    def take(self) -> Any:
        """The next sample, a BadSample in its place, or END."""
        sample, self._next = self._peek(), _UNREAD
        if isinstance(sample, BrokenStream):
            raise sample
        self.done = sample is END
        self.taken += not self.done
        return sample

    def position(self) -> ShardPosition:
        """Where the shard stands. It reads one sample ahead, to know whether any is left."""
        if not self.done and self._next is _UNREAD and (self._iterator is not None or not self.taken):
            state = _state_as_json(self._stream) if self._restores and self.taken else None
            sample = self._peek()
            self.done = sample is END
            known = self._repeats and not self.done and not isinstance(sample, Exception)
            self._known = ShardPosition(taken=self.taken, following=fingerprint(sample) if known else None, state=state)
        return ShardPosition(taken=self.taken, done=True) if self.done else self._known

    def _peek(self) -> Any:
        if self.done:
            return END
        if self._next is _UNREAD:
            self._next = self._open() if self._iterator is None else self._read(self.taken)
            if isinstance(self._next, BadSample):
                self._next = self._recover(self._next.error)
            note_activity("")
        return self._next

    def _recover(self, error: BaseException) -> Any:
        """A generator that has raised is finished, and would pass for the stream's end. So the shard is opened again,
        which also gets past a passing fault. If the sample raises again, only an iterator that goes on can skip it."""
        where = f"sample {self.name(self.taken)} of Task.{self._field}"
        if not isinstance(sample := self._open(), BadSample) and sample is not END:
            log.warning("%s raised %r, and was read at the second try", where, error)
            return sample
        if sample is not END and self._read(self.taken + 1) is not END:
            return self._open()
        broken = BrokenStream(
            f"{where} raised {type(error).__name__}: {error}. The stream ends there, so the sample cannot be skipped; "
            "catch the error inside the stream"
        )
        broken.__cause__ = error
        return broken

    def _open(self) -> Any:
        """Start from the last known position, and return the sample at `taken`."""
        known = self._known
        for state in (known.state, None) if known.state is not None else (None,):
            self._start(state)
            for place in range(0 if state is None else known.taken, self.taken + 1):
                sample = self._read(place)
                if place == known.taken and not self._is_expected(sample):
                    break
                if place == self.taken:
                    return sample
        raise HetPipeError(
            f"Task.{self._field} no longer gives the same sample {self.name(known.taken)} as when the job reached it, "
            "so samples would be skipped or repeated; restore the data, or train into a new output folder"
        )

    def _is_expected(self, sample: Any) -> bool:
        if self._known.following is None or isinstance(sample, BadSample):
            return True
        return sample is not END and same(fingerprint(sample), self._known.following)

    def _start(self, state: Any) -> None:
        note_activity(f"opening Task.{self._field}")
        seed = derive_seed(self._seed, "stream", self._epoch)
        seed_everything(seed)
        original = getattr(self._task, self._field)
        collating = held_generators(self._task.collate)
        outside = {id(generator) for generator in held_generators(original)}
        stream = _private_copy(original, {id(generator): generator for generator in collating})
        if self._shards > 1:
            shard = stream.shard(self._shards, self.number)
            stream = stream if shard is None else shard
        if hasattr(stream, "set_epoch"):
            stream.set_epoch(self._epoch)
        # A generator that nothing else draws from keeps its own sequence, as in a plain loop.
        generators = held_generators(stream)
        shared = [generator for generator in generators if id(generator) in outside]
        seed_generators(generators if self._epoch else shared, seed)
        self._reseeded = generators if self._shards > 1 else shared
        if state is not None:
            stream.load_state_dict(_state_from_json(state))
        self._stream, self._iterator = stream, iter(stream)

    def _read(self, place: int) -> Any:
        assert self._iterator is not None
        goal = f", on its way back to sample {self.taken}" if place < self.taken else ""
        note_activity(f"reading sample {self.name(place)} of Task.{self._field}{goal}")
        if place:  # all shards begin under one seed, since a stream may shuffle its files before it divides them
            seed = derive_seed(self._seed, "stream", self._epoch, self.number, place)
            seed_everything(seed)
            seed_generators(self._reseeded, seed)
        try:
            return next(self._iterator, END)
        except Exception as error:
            return BadSample(error)


class SamplerReader:
    """One epoch of `Task.sampler`, read like a stream of one shard whose samples are indices."""

    number = 0

    def __init__(self, task: Task, seed: int, epoch: int, start: ShardPosition) -> None:
        self.taken = start.taken
        self._indices = islice(sampler_indices(task, seed, epoch), start.taken, None)
        self._next = next(self._indices, END)
        if start.following is not None and (self.done or not same(fingerprint(self._next), start.following)):
            raise HetPipeError(
                f"Task.sampler({epoch}) no longer gives the order in which the job began that epoch, so samples would "
                "be skipped or repeated; it must depend on the epoch alone"
            )

    @property
    def done(self) -> bool:
        return self._next is END

    def name(self, place: int) -> str:
        return str(place)

    def take(self) -> Any:
        self.taken += not self.done
        index, self._next = self._next, next(self._indices, END)
        return index

    def position(self) -> ShardPosition:
        return ShardPosition(taken=self.taken, done=self.done, following=None if self.done else fingerprint(self._next))


def _private_copy(value: Any, copies: dict[int, Any]) -> Any:
    """A copy of a stream with its own counters and generators. It shares the data, and tools such as tokenizers."""
    if id(value) in copies:
        return copies[id(value)]
    kind = type(value)
    if issubclass(kind, GENERATOR_TYPES) and held_generators(value):
        copies[id(value)] = copy.deepcopy(value)
    elif kind is torch.Tensor and value.ndim == 0:  # `datasets` keeps the epoch in one, shared between processes
        copies[id(value)] = value.clone()
    elif kind in (dict, list, set) and len(value) <= _LARGEST_COPIED:
        own = copies[id(value)] = copy.copy(value)
        for key in () if kind is set else list(value) if kind is dict else range(len(value)):
            own[key] = _private_copy(value[key], copies)
    elif is_stream(value) or (hasattr(kind, "load_state_dict") and not isinstance(value, torch.nn.Module)):
        own = copies[id(value)] = copy.copy(value)
        if hasattr(own, "__dict__"):  # replaced whole, since a `__setstate__` may have kept the original's
            own.__dict__ = {name: _private_copy(item, copies) for name, item in vars(own).items()}
    return copies.get(id(value), value)


def _state_as_json(stream: Any) -> Any:
    encoded, tensors = encode_batch(stream.state_dict())
    packed = save({str(number): tensor.contiguous().clone() for number, tensor in enumerate(tensors)})
    text = json.dumps([encoded, base64.b64encode(packed).decode()], separators=(",", ":"))
    return text if len(text) <= MAX_STATE_BYTES else None


def _state_from_json(state: str) -> Any:
    encoded, packed = json.loads(state)
    tensors = load(base64.b64decode(packed))
    return decode_batch(encoded, [tensors[str(number)] for number in range(len(tensors))])
