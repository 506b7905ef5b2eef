"""Calls `Task.log` with the rows of the history. Server 0 has no task, so the first worker's first stage does it."""

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from hetpipe.protocol import Notice
from hetpipe.transport.control import Control

DRAIN_SECONDS = 30


class TaskLog:
    """It has a thread of its own, so a function that is slow or raises never stops training."""

    def __init__(self, control: Control) -> None:
        self._control = control
        self._rows: SimpleQueue[dict[str, Any] | None] = SimpleQueue()
        self.put = self._rows.put

    def start(self, log: Callable[[dict[str, Any]], object]) -> None:
        self._thread = threading.Thread(target=self._deliver, args=(log,), daemon=True)
        self._thread.start()
        self._control.before_finishing = self._drain

    def _deliver(self, log: Callable[[dict[str, Any]], object]) -> None:
        warned = False
        while (row := self._rows.get()) is not None:
            try:
                log(row)
            except Exception as error:
                if not warned:
                    self._control.tell(Notice(text=f"Task.log raised {type(error).__name__}: {error}"))
                warned = True

    def _drain(self) -> None:
        self._rows.put(None)
        self._thread.join(DRAIN_SECONDS)
