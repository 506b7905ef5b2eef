"""What the rest of the runtime sees of one stage's part of the model."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

from torch import Tensor, nn

from hetpipe.weights.model_tensors import ModelTensors

Value = Tensor | int | float | bool | bytes | None
"""What can cross a cut. Bytes stay on the host."""

Purpose = Literal["train", "evaluate", "metrics"]
"""The task's loss in train mode, its loss in eval mode, or its metrics in eval mode."""


class Neighbour(Protocol):
    """The previous or the next stage, while the stages of a worker compute metrics together."""

    def send(self, values: Sequence[Value]) -> None: ...

    def receive(self) -> list[Value]:
        """Waits for the next values that it sends."""


class StageModel(Protocol):
    tensors: ModelTensors
    owned: list[str]
    """The names of the weights and changing buffers that this stage owns. A worker's stages own each name once."""
    borrowed_names: list[str]
    """The names of the frozen weights that it reads and that another stage owns."""
    trainable: dict[str, nn.Parameter]
    """The model's own trainable parameters that this stage owns, on its device, in the order of the flat vector.
    Unused ones have an owner too. The runtime points their `.data` at a version, and reads their `.grad`."""
    shared: dict[str, nn.Parameter]
    """The model's own trainable parameters that this stage reads and an earlier one owns. The runtime points their
    `.data` at what the owner sends, and returns their `.grad`."""
    ties: dict[str, list[int]]
    """For the whole model: each trainable weight that several layers use, with its owner's layer and its readers'."""
    first_value: int
    """Where `trainable` starts in the flat vector."""
    aliases: dict[str, str]
    """For the whole model: each further `state_dict` key of a tied tensor, and that tensor's first key."""
    notices: list[str]
    """What to tell the user, once."""

    def changing_buffers(self) -> dict[str, Tensor]:
        """Its live buffers that training changes. No other stage of the worker touches them."""

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any]]:
        """On the first stage: the number of the graph that is right for this batch, and its inputs on the device."""

    def later_stages_need_batch(self, purpose: Purpose, graph: int) -> bool:
        """On the first stage, after `admit`: whether `prepare` may ask for that batch."""

    def prepare(self, purpose: Purpose, graph: int, batch: Callable[[], Any]) -> None:
        """On later stages, before `run`. If the graph is new, it is made from the batch that was admitted."""

    def run(self, purpose: Purpose, graph: int, inputs: Sequence[Any]) -> list[Value] | dict[str, Value]:
        """Runs the stage under autocast, and leaves `inputs` unchanged.

        A stage returns the next one's inputs. The last returns `mean` and `count` (None when the loss gives none),
        or the metrics by name.
        """

    def is_joint(self, purpose: Purpose, graph: int) -> bool:
        """After `admit` or `prepare`: whether these are metrics that need `run_jointly` in place of `run`."""

    def run_jointly(
        self, batch: Any, upstream: Neighbour | None, downstream: Neighbour | None
    ) -> dict[str, Value] | None:
        """Computes metrics that pass through the model more than once, such as those that call `generate`.

        All stages of the worker call it at the same time, for the same batch. The last one returns the metrics.
        """
