"""A loaded minibatch, its parts, and the names by which an error refers to its samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hetpipe.data.batches import leaves
from hetpipe_core.wsp.samples import SampleRange, ceil_div

_MOST_NAMED = 64


class Microbatch(NamedTuple):
    """A part of a minibatch, collated by itself. An empty part has no batch."""

    batch: Any
    samples: SampleRange


@dataclass
class Minibatch:
    """The samples of one optimizer step of one worker, in as many parts as the plan gives that worker."""

    parts: list[Microbatch]
    samples: SampleRange
    """Its offset seeds random layers and sets the learning rate."""
    error: BaseException | None = None
    """What loading or collating raised. Every part is then empty."""
    state: dict[str, Any] | None = None
    """On a wave's last minibatch from a stream: where the worker's shards stand after it."""
    source: str = "Task.data"
    names: Sequence[int | str] = ()
    """For each sample: its index in the data set, or its place in the stream."""
    culprit: int | None = None
    """The row of the sample that raised."""

    @classmethod
    def empty(cls, offset: int, parts: int) -> "Minibatch":
        nothing = SampleRange(offset, 0)
        return cls([Microbatch(None, nothing)] * parts, nothing)

    def describe(self) -> str:
        """Names the samples that are to blame, or all if none stands out. It reads every value, so it is slow."""
        if self.culprit is not None:
            return self._name([self.culprit])
        for test, what in ((torch.isnan, "NaN"), (torch.isinf, "an infinite value")):
            if rows := self._rows_with(test):
                return f"{self._name(rows)} (with {what})"
        return self._name(range(len(self.names))) if self.names else "an empty minibatch"

    def _name(self, rows: Sequence[int]) -> str:
        shown = ", ".join(str(self.names[row]) for row in rows[:_MOST_NAMED])
        more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
        if isinstance(self.names[0], int):
            noun = "the sample at index" if len(rows) == 1 else "the samples at indices"
        else:
            noun = "sample" if len(rows) == 1 else "samples"
        return f"{noun} {shown}{more} of {self.source}"

    def _rows_with(self, test: Callable[[Tensor], Tensor]) -> list[int]:
        rows: set[int] = set()
        for batch, part in self.parts:
            first = part.offset - self.samples.offset
            for values in floating_leaves(batch):
                found = test(values)
                if values.shape[:1] == (part.size,):
                    found = found.unsqueeze(-1).flatten(1).any(1)
                    rows.update(first + row for row in found.nonzero().flatten().tolist())
                elif found.any():
                    rows.update(range(first, first + part.size))
        return sorted(rows)


def floating_leaves(batch: Any) -> list[Tensor]:
    """The batch's dense floating-point tensors and arrays."""
    found = []
    for leaf in leaves(batch).values():
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f":
            found.append(torch.from_numpy(leaf.astype(np.float64)))
        elif isinstance(leaf, Tensor) and leaf.is_floating_point() and leaf.layout == torch.strided:
            found.append(leaf)
    return found


def split_evenly(samples: SampleRange, parts: int) -> list[SampleRange]:
    """Ranges whose sizes differ by at most one. The first is never smaller than another."""
    edges = [ceil_div(samples.size * part, parts) for part in range(parts + 1)]
    return [SampleRange(samples.offset + start, stop - start) for start, stop in pairwise(edges)]
