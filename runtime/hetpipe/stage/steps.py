"""Works out a fragment's steps since its last push on the stage's device, a few tensors at a time."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext

import torch
from torch import Tensor

from hetpipe.merging.decay import decay_set_aside
from hetpipe.merging.isotropic import make_isotropic
from hetpipe.stage.flat import FlatIndex, shaped_views
from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.merge import isotropic_factor, reshapes


def wave_steps(
    index: FlatIndex, masters: Mapping[str, Tensor], base: Tensor, plan: Plan, decay: dict[str, float]
) -> Iterator[Tensor]:
    """The masters less `base`, as the merge wants them, in flat runs. To be reshaped, the tensors must be whole.

    `decay` has the share of each weight that has decayed since `base`. The fragment's own entries are taken out of it.
    """
    views = index.views(masters)
    for pieces, values in index.batches():
        steps = torch.cat(views[pieces])
        steps.sub_(base[values].to(steps.device, non_blocking=True))
        if reshapes(plan.sync.merge, len(plan.workers)):
            tensors = {name: masters[name] for name, _, _ in index.pieces[pieces]}
            shares = [decay.pop(name, 0.0) for name in tensors]
            with decay_set_aside(steps, _scaled(views[pieces], shares)) if any(shares) else nullcontext():
                make_isotropic(shaped_views(steps, tensors).values(), isotropic_factor(len(plan.workers)))
        yield steps


def _scaled(views: list[Tensor], factors: list[float]) -> Tensor:
    joined = torch.cat(views)
    torch._foreach_mul_(joined.split([len(view) for view in views]), factors)
    return joined
