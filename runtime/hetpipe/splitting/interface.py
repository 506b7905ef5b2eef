"""What the rest of the runtime sees of one stage's part of the model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol

from torch import Tensor, nn

Value = Tensor | int | float | bool | None
"""What can cross a cut."""

Purpose = Literal["train", "evaluate", "metrics"]
"""The task's loss in train mode, its loss in eval mode, or its metrics in eval mode."""


class StageModel(Protocol):
    trainable: dict[str, nn.Parameter]
    """The trainable parameters that this stage owns, on its device, in the order of the flat vector. Unused ones have
    an owner too. One that later stages also use travels to them with the minibatch, so its gradient comes back summed.
    The runtime may point their `.data` elsewhere."""
    first_value: int
    """Where they start in the flat vector."""
    aliases: dict[str, str]
    """For the whole model: each further `state_dict` key of a tied tensor, and that tensor's first key."""

    def state(self) -> dict[str, Tensor]:
        """The live tensors that this stage owns, by first `state_dict` key. A worker's stages hold each key once."""

    def borrowed(self) -> dict[str, Tensor]:
        """Its copies of frozen `state_dict` tensors that another stage owns."""

    def changing_buffers(self) -> dict[str, Tensor]:
        """Its live buffers that training changes. No other stage of the worker touches them."""

    def admit(self, purpose: Purpose, batch: Any) -> tuple[int, list[Any]]:
        """On the first stage: the number of the graph that is right for this batch, and its inputs on the device."""

    def prepare(self, purpose: Purpose, graph: int, batch: Callable[[], Any]) -> None:
        """On later stages, before `run`. If the graph is new, it is exported from the batch that was admitted."""

    def run(
        self, purpose: Purpose, graph: int, weights: Mapping[str, Tensor], inputs: Sequence[Any]
    ) -> list[Value] | dict[str, Value]:
        """Run the stage under autocast, with `weights` in place of `trainable`, and leave `inputs` unchanged.

        A stage returns the next one's inputs. The last returns `mean` and `count` (None when the loss gives none),
        or the metrics by name.
        """
