"""Works out a fragment's steps since its last push on the stage's device, a few tensors at a time."""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from hetpipe.merging.isotropic import make_isotropic
from hetpipe.stage.flat import FlatIndex, shaped_views
from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.merge import BATCH_VALUES, isotropic_factor, reshapes


def wave_steps(index: FlatIndex, masters: Mapping[str, Tensor], base: Tensor, plan: Plan) -> Iterator[Tensor]:
    """The masters less `base`, as the merge wants them, in flat runs. To be reshaped, the tensors must be whole."""
    views, start = index.views(masters), 0
    for batch in _batches([len(view) for view in views]):
        steps = torch.cat(views[batch])
        steps.sub_(base[start : start + len(steps)].to(steps.device, non_blocking=True))
        start += len(steps)
        if reshapes(plan.sync.merge, len(plan.workers)):
            tensors = {name: masters[name] for name, _, _ in index.pieces[batch]}
            make_isotropic(shaped_views(steps, tensors).values(), isotropic_factor(len(plan.workers)))
        yield steps


def _batches(sizes: Sequence[int]) -> Iterator[slice]:
    """Each has one tensor, or at most `BATCH_VALUES` values."""
    first = total = 0
    for place, size in enumerate(sizes):
        if total and total + size > BATCH_VALUES:
            yield slice(first, place)
            first, total = place, 0
        total += size
    yield slice(first, len(sizes))
