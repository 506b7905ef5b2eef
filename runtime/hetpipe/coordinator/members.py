"""The coordinator's lines to all other processes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from queue import SimpleQueue
from typing import Any

from hetpipe.transport.mesh import Mesh
from hetpipe.transport.wire import Message
from hetpipe_core.formats.attempt import stage_ids
from hetpipe_core.formats.plan import Plan


class Members:
    def __init__(self, plan: Plan, mesh: Mesh) -> None:
        self.links = mesh.channel("control")
        self.stages = [str(stage) for stage in stage_ids(plan)]
        self.first_stages = [str(stage) for stage in stage_ids(plan) if stage.stage == 0]
        self.handlers: dict[str, Callable[[Message], None]] = {}
        """For messages that come unasked. They run in the coordinator's thread."""
        self.on_part: Callable[[Message], None] = lambda _: None
        """Runs in the link's own thread, so a slow disk slows the sender instead of filling the memory."""
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        self._answers: dict[str, dict[str, Message]] = defaultdict(dict)
        self.put = self._inbox.put
        mesh.receive("control", lambda message: (self.on_part if message.kind == "part" else self.put)(message))

    def tell(self, names: Iterable[str], kind: str, **fields: Any) -> None:
        for name in names:
            self.links[name].send(Message(kind, fields))

    def listen(self) -> None:
        message = self._inbox.get()
        if message.kind in self.handlers:
            self.handlers[message.kind](message)
        else:
            self._answers[message.kind][message.sender] = message

    def gather(self, names: Sequence[str], kind: str) -> dict[str, Message]:
        while len(self._answers[kind]) < len(names):
            self.listen()
        answers = self._answers.pop(kind)
        return {name: answers[name] for name in names}
