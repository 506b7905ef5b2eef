"""An exponential moving average of a stage's trainable weights. It lies on the stage's device."""

from collections.abc import Mapping

import torch
from torch import Tensor

from hetpipe.stage.flat import FlatIndex


class Ema:
    def __init__(self, masters: Mapping[str, Tensor], decay: float, saved: Mapping[str, Tensor]) -> None:
        self._masters, self._decay = masters, decay
        self.values = {name: master.clone() for name, master in masters.items()}
        for name, value in saved.items():
            self.values[name].copy_(value)

    def follow_step(self) -> None:
        """Where this worker's weights are everyone's."""
        if self.values:
            torch._foreach_lerp_(list(self.values.values()), list(self._masters.values()), 1 - self._decay)

    def follow_fragment(self, index: FlatIndex, merged: Tensor, steps: int) -> None:
        """Under WSP it follows the merged weights, which come once for several steps."""
        for view, piece in zip(index.views(self.values), index.split(merged), strict=True):
            view.lerp_(piece.to(view.device, non_blocking=True), 1 - self._decay**steps)
