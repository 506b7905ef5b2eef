"""Hands messages from the links' threads to the stage's own."""

import time
from collections import defaultdict, deque
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from hetpipe.metrics import Activity
from hetpipe.protocol import Message
from hetpipe.stage.timeline import Timeline

Kind = TypeVar("Kind", bound=Message)


class Mailbox:
    """Keeps one queue for each kind of message, and books the time spent waiting."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._arrivals: SimpleQueue[Message | None] = SimpleQueue()
        self._kinds: dict[type[Message], deque[Any]] = defaultdict(deque)

    def __getitem__(self, kind: type[Kind]) -> deque[Kind]:
        return self._kinds[kind]

    def put(self, message: Message | None = None) -> None:
        """From any thread. Without a message it only wakes the stage."""
        self._arrivals.put(message)

    def collect(self) -> None:
        while not self._arrivals.empty():
            self._file(self._arrivals.get())

    def wait(self, activity: Activity) -> None:
        """Wait for any message, or a second, so that a long wait shows in the metrics while it lasts."""
        began, transfer = time.monotonic(), 0.0
        try:
            message = self._arrivals.get(timeout=1)
            self._file(message)
            transfer = message.transfer_seconds if message and activity == "pipeline" else 0.0
        except Empty:
            pass
        ended = time.monotonic()
        sent = max(began, ended - transfer)
        self._timeline.waited(activity, began, sent)
        self._timeline.waited("transfer", sent, ended)

    def take(self, kind: type[Kind]) -> Kind:
        while not self[kind]:
            self.wait("paused")
        return self[kind].popleft()

    def _file(self, message: Message | None) -> None:
        if message is not None:
            self[type(message)].append(message)
