"""Works out a fragment's steps since its last push on the stage's device, a few tensors at a time."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from hetpipe.merging.isotropic import make_isotropic
from hetpipe.stage.flat import FlatIndex, shaped_views
from hetpipe_core.formats.plan import Plan
from hetpipe_core.wsp.merge import isotropic_factor, reshapes


def wave_steps(index: FlatIndex, masters: Mapping[str, Tensor], base: Tensor, plan: Plan) -> Iterator[Tensor]:
    """The masters less `base`, as the merge wants them, in flat runs. To be reshaped, the tensors must be whole."""
    views = index.views(masters)
    for pieces, values in index.batches():
        steps = torch.cat(views[pieces])
        steps.sub_(base[values].to(steps.device, non_blocking=True))
        if reshapes(plan.sync.merge, len(plan.workers)):
            tensors = {name: masters[name] for name, _, _ in index.pieces[pieces]}
            make_isotropic(shaped_views(steps, tensors).values(), isotropic_factor(len(plan.workers)))
        yield steps
