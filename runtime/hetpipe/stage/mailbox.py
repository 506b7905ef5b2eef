"""Hands messages from the links' threads to the stage's own."""

import time
from collections import defaultdict, deque
from queue import Empty, SimpleQueue

from hetpipe.metrics import Activity
from hetpipe.stage.timeline import Timeline
from hetpipe.transport.wire import Message


class Mailbox:
    """Keeps one queue for each kind of message, and books the time spent waiting."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._arrivals: SimpleQueue[Message] = SimpleQueue()
        self._kinds: dict[str, deque[Message]] = defaultdict(deque)
        self.put = self._arrivals.put

    def __getitem__(self, kind: str) -> deque[Message]:
        return self._kinds[kind]

    def collect(self) -> None:
        while not self._arrivals.empty():
            self._file(self._arrivals.get())

    def wait(self, activity: Activity) -> None:
        """Wait for any message, or a second, so that a long wait shows in the metrics while it lasts."""
        began, transfer = time.monotonic(), 0.0
        try:
            message = self._arrivals.get(timeout=1)
            self._file(message)
            transfer = message.seconds if activity == "pipeline" else 0.0
        except Empty:
            pass
        ended = time.monotonic()
        sent = max(began, ended - transfer)
        self._timeline.spent(activity, activity, began, sent)
        self._timeline.spent("transfer", "transfer", sent, ended)

    def take(self, kind: str) -> Message:
        while not self[kind]:
            self.wait("paused")
        return self[kind].popleft()

    def _file(self, message: Message) -> None:
        if message.kind != "pulled":  # that one only wakes the stage
            self[message.kind].append(message)
