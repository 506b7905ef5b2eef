"""What both divisions offer: a way through the model for some batches, and the code for a run of its layers."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch

from hetpipe.splitting.interface import Value
from hetpipe.splitting.refusal import Unsplittable

MOST_GRAPHS = 128
"""For each purpose. Every stage stops for about a second to make a new one."""


class Segment(Protocol):
    """The code of a run of layers. It reads the model's own tensors, which the caller has put on the device."""

    @property
    def reads(self) -> list[str]:
        """The parameters and buffers that it needs."""

    def __call__(
        self, inputs: Sequence[Any], *, started: Callable[[], object] | None = None
    ) -> list[Value] | dict[str, Value]:
        """The next layer's inputs, or after the last layer the results by name. `inputs` stay as they are.

        `started` is called when the work of these layers begins, after what a stage pays once for all its layers.
        """


class Traffic(NamedTuple):
    """The bytes that leave a layer. Tied weights are not among them."""

    made: int
    """Those that the layer itself computed, and that grow with the batch."""
    crossing: int
    """All that grow with the batch."""
    fixed: int


class Graph(Protocol):
    def admits(self, batch: Any) -> bool:
        """Whether it is right for this batch too."""

    def inputs(self, batch: Any, device: torch.device) -> list[Any]:
        """The first layer's inputs."""

    def segment(self, first_layer: int, last_layer: int, device: torch.device, compile: bool = False) -> Segment: ...

    def traffic(self, layer: int, outputs: Sequence[Any]) -> Traffic:
        """`outputs` are what a segment that ends with this layer returned."""

    def sources(self, layer: int) -> list[int]:
        """The earlier layers whose results this one reads."""

    def signature(self, layer: int) -> Hashable:
        """Equal for layers that do the same work on weights and inputs of the same shapes."""

    def check_variety(self, outlines: Sequence[Mapping[str, Any]], minibatches: int) -> None:
        """Raises Unsplittable if these batches' leaves show that the job would need too many graphs."""

    def too_many(self) -> Unsplittable:
        """Says why each batch needs a graph of its own."""
