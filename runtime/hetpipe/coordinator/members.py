"""The other processes of an attempt, as the coordinator talks to them."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from queue import SimpleQueue
from typing import Any, TypeVar

from hetpipe.failures import Failure
from hetpipe.protocol import Exit, Message, Printed, Unreachable
from hetpipe.transport.heartbeat import Heartbeat
from hetpipe.transport.link import Handler, Link
from hetpipe.transport.mesh import Links, Mesh
from hetpipe.transport.wiring import coordinator_wires
from hetpipe_core.formats.attempt import COORDINATOR, Attempt

Kind = TypeVar("Kind", bound=Message)

PARTING_SECONDS = 5
"""How long the links of a dismissed process stay open, so that it hears of it."""


class Members:
    """Everything that happens to the job reaches the coordinator through here, one message at a time."""

    def __init__(
        self, attempt: Attempt, mesh: Mesh, heartbeat: Heartbeat, on_output: Callable[[str, str], None]
    ) -> None:
        self._attempt, self._mesh, self._heartbeat, self._on_output = attempt, mesh, heartbeat, on_output
        self._links: dict[str, Links] = {}
        self._handlers: dict[type[Message], Callable[[Any], None]] = {}
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        self._answers: dict[type[Message], dict[str, Any]] = defaultdict(dict)
        self._on_loss = heartbeat.on_loss = self._report_loss if attempt.elastic else None
        self.own_server: Handler
        """Takes what is meant for the server in this process."""
        self.on_checkpoint: Handler
        """Takes what arrives for a checkpoint, in its link's thread."""

    def connect(self, name: str) -> None:
        patience = 2 * self._attempt.join_seconds + 30  # the heartbeat gives up first
        wires = coordinator_wires(self._attempt, name)
        self._links[name] = links = self._mesh.open(wires, self._on_loss, patience=patience)
        links.receive("control", self._on_arrival)
        links.receive("checkpoint", lambda message: self.on_checkpoint(message))
        self._heartbeat.watch(name)

    def dismiss(self, names: Sequence[str], lost: str | None = None) -> None:
        """Nothing that they send counts from now on."""
        self._heartbeat.forget(names)
        self.tell(names, Exit(reason="Stopped"))
        for name in names:
            parting = threading.Timer(0 if name == lost else PARTING_SECONDS, self._links.pop(name).close)
            parting.daemon = True
            parting.start()

    def link(self, name: str) -> Link:
        return self._links[name].channel("control")[name]

    def on(self, kind: type[Kind], handler: Callable[[Kind], None]) -> None:
        """For messages that come unasked. The handler runs in the coordinator's thread, while it listens."""
        self._handlers[kind] = handler

    def put(self, message: Message, sender: str = "") -> None:
        """From any thread of this process."""
        message.sender = message.sender or sender
        self._inbox.put(message)

    def tell(self, names: Iterable[str], message: Message) -> None:
        """Those that have left are passed over."""
        for name in names:
            if name == COORDINATOR:
                self.own_server(message)
            elif name in self._links:
                self.link(name).send(message)

    def listen(self) -> None:
        """Wait for one message."""
        message = self._inbox.get()
        if message.sender and not self._is_here(message.sender):
            return
        if handler := self._handlers.get(type(message)):
            handler(message)
        else:
            self._answers[type(message)][message.sender] = message

    def ask(
        self, names: Sequence[str], question: Message, kind: type[Kind], unless: Callable[[], bool] = lambda: False
    ) -> dict[str, Kind]:
        """The answers of all who are still there, or those that have come by the time that `unless` holds."""
        answers = self._answers[kind] = {}
        self.tell(names, question)
        while not (unless() or all(name in answers or not self._is_here(name) for name in names)):
            self.listen()
        return {name: answers[name] for name in names if name in answers and self._is_here(name)}

    def _is_here(self, name: str) -> bool:
        return name in self._links or name == COORDINATOR

    def _report_loss(self, lost: Failure) -> None:
        self.put(Unreachable(peer=str(lost.culprit), message=str(lost), silent=lost.reason == "Silent"))

    def _on_arrival(self, message: Message) -> None:
        """A process's last words must be kept even while the coordinator is not listening."""
        if isinstance(message, Printed):
            self._on_output(message.sender, message.text)
        else:
            self.put(message)
