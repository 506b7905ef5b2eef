"""Lets a worker's stages talk back and forth, for metrics such as `generate` that pass through the model many times."""

from collections.abc import Sequence

from torch import Tensor

from hetpipe.protocol import JointValues
from hetpipe.splitting.interface import Value
from hetpipe.stage.boundary import carry, restore
from hetpipe.stage.mailbox import Mailbox
from hetpipe.transport.link import Link


class NeighbourFailed(BaseException):
    """Unwinds the user's function, past any `except Exception` in it."""


class LinkedNeighbour:
    def __init__(self, link: Link, mailbox: Mailbox) -> None:
        self._link, self._mailbox = link, mailbox

    def send(self, values: Sequence[Value]) -> None:
        copies = [value.clone() if isinstance(value, Tensor) else value for value in values]  # the user's code goes on
        self._link.send(JointValues(values=carry(copies)), "activations")

    def receive(self) -> list[Value]:
        queue = self._mailbox[JointValues]
        while (at := next((at for at, each in enumerate(queue) if each.sender == self._link.peer), None)) is None:
            self._mailbox.wait("paused")
        values = queue[at].values
        del queue[at]
        if values is None:
            raise NeighbourFailed
        return [restore(value) for value in values]

    def abandon(self) -> None:
        """Tell it that nothing more will come, so that it does not wait for ever."""
        self._link.send(JointValues(values=None))
