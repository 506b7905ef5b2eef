"""Finds spans of the plan's flat vector in a stage's separate tensors. The vector itself exists only on the host."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from hetpipe_core.formats.plan import Span
from hetpipe_core.wsp.merge import BATCH_VALUES


class FlatIndex:
    """Some spans of a stage's weights, packed one after another. A tensor's values count in their order in memory."""

    def __init__(self, tensors: Mapping[str, Tensor], spans: Sequence[Span]) -> None:
        """The spans count from the stage's first value."""
        self.pieces: list[tuple[str, int, int]] = []
        """For each: a tensor's name, a position in it and a length."""
        for start, stop in spans:
            first = 0
            for name, tensor in tensors.items():
                low, high = max(start, first), min(stop, first + tensor.numel())
                if low < high:
                    self.pieces.append((name, low - first, high - low))
                first += tensor.numel()
        self._lengths = [length for _, _, length in self.pieces]
        self.size = sum(self._lengths)

    def views(self, tensors: Mapping[str, Tensor]) -> list[Tensor]:
        """The tensors must be dense, with the strides of those that it was made for."""
        return [
            tensors[name].as_strided((length,), (1,), tensors[name].storage_offset() + start)
            for name, start, length in self.pieces
        ]

    def split(self, packed: Tensor) -> list[Tensor]:
        return list(packed.split(self._lengths))

    def batches(self) -> Iterator[tuple[slice, slice]]:
        """Runs of the pieces, each with its place in the packed values. A run has one piece or at most `BATCH_VALUES`
        values, so that it takes one transfer and little of the device's memory."""
        first = start = stop = 0
        for place, length in enumerate(self._lengths):
            if stop > start and stop - start + length > BATCH_VALUES:
                yield slice(first, place), slice(start, stop)
                first, start = place, stop
            stop += length
        yield slice(first, len(self._lengths)), slice(start, stop)

    def rebase(self, tensors: Mapping[str, Tensor], old: Tensor, new: Tensor) -> None:
        """Subtract `old` and add `new`, which are packed on the host. A value that equals the old becomes the new."""
        views = self.views(tensors)
        for pieces, values in self.batches():
            for change, packed in ((torch._foreach_sub_, old), (torch._foreach_add_, new)):
                on_device = packed[values].to(views[0].device, non_blocking=True)
                change(views[pieces], on_device.split(self._lengths[pieces]))

    def pack(self, tensors: Mapping[str, Tensor]) -> Tensor:
        """A copy on the host. From a card it is ready only once the work queued so far is done."""
        views = self.views(tensors)
        packed = torch.empty(self.size, dtype=views[0].dtype, pin_memory=views[0].is_cuda)
        torch._foreach_copy_(self.split(packed), views, non_blocking=True)
        return packed

    def name_at(self, position: int) -> str:
        for name, _, length in self.pieces:
            if (position := position - length) < 0:
                return name
        raise IndexError(position)


def flat_view(tensor: Tensor) -> Tensor:
    """A dense tensor's values in their order in memory."""
    return tensor.as_strided((tensor.numel(),), (1,))


def shaped_views(packed: Tensor, like: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A stage's whole span as views with the shapes and strides of its tensors."""
    parts = packed.split([tensor.numel() for tensor in like.values()])
    pairs = zip(like.items(), parts, strict=True)
    return {name: part.as_strided(tensor.shape, tensor.stride()) for (name, tensor), part in pairs}
