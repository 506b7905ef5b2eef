"""A process's line to the coordinator in server 0. `hetpipe.coordinator.coordinator` describes the conversation."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from hetpipe.lifecycle import Lifecycle
from hetpipe.transport.link import Handler
from hetpipe.transport.mesh import Mesh
from hetpipe.transport.wire import Message
from hetpipe_core.formats.attempt import COORDINATOR


class Control:
    """Handles the commands that all processes share, and passes the rest to `handler`."""

    def __init__(self, life: Lifecycle, mesh: Mesh, handler: Handler) -> None:
        self._life, self._handler = life, handler
        self.link = mesh.channel("control")[COORDINATOR]
        mesh.receive("control", self._obey)

    def tell(self, kind: str, tensors: Sequence[Tensor] = (), /, **fields: Any) -> None:
        self.link.send(Message(kind, fields, tensors))

    def _obey(self, command: Message) -> None:
        life = self._life
        if command.kind == "finish":
            life.on_parting = lambda: life.end(command["reason"])
            self.tell("finishing")
        elif command.kind == "exit":
            life.end(command["reason"])
        else:
            if command.kind == "train":
                life.on_sigterm = lambda: self.tell("stop")
            self._handler(command)
