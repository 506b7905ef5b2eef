"""The other processes of an attempt, as the coordinator talks to them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from queue import SimpleQueue
from typing import Any, TypeVar

from hetpipe.protocol import Message, Printed
from hetpipe.transport.mesh import Mesh
from hetpipe_core.formats.attempt import stage_ids
from hetpipe_core.formats.plan import Plan

Kind = TypeVar("Kind", bound=Message)


class Members:
    def __init__(self, plan: Plan, mesh: Mesh, on_output: Callable[[str, str], None]) -> None:
        self._on_output = on_output
        self.links = mesh.channel("control")
        self.everyone = list(self.links)
        self.stages = [str(stage) for stage in stage_ids(plan)]
        self.first_stages = [str(stage) for stage in stage_ids(plan) if stage.stage == 0]
        self._handlers: dict[type[Message], Callable[[Any], None]] = {}
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        self._answers: dict[type[Message], dict[str, Any]] = defaultdict(dict)
        self.put = self._inbox.put
        mesh.receive("control", self._on_arrival)

    def on(self, kind: type[Kind], handler: Callable[[Kind], None]) -> None:
        """For messages that come unasked. The handler runs in the coordinator's thread, while it listens."""
        self._handlers[kind] = handler

    def tell(self, names: Iterable[str], message: Message) -> None:
        for name in names:
            self.links[name].send(message)

    def listen(self) -> None:
        """Wait for one message."""
        message = self._inbox.get()
        if handler := self._handlers.get(type(message)):
            handler(message)
        else:
            self._answers[type(message)][message.sender] = message

    def gather(self, names: Sequence[str], kind: type[Kind]) -> dict[str, Kind]:
        while len(self._answers[kind]) < len(names):
            self.listen()
        answers = self._answers.pop(kind)
        return {name: answers[name] for name in names}

    def _on_arrival(self, message: Message) -> None:
        """A process's last words must be kept even while the coordinator is not listening."""
        if isinstance(message, Printed):
            self._on_output(message.sender, message.text)
        else:
            self.put(message)
