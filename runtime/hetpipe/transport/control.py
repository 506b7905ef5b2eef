"""A process's link to the coordinator in server 0. `hetpipe.protocol` describes the conversation."""

from collections.abc import Callable

from hetpipe.lifecycle import Lifecycle
from hetpipe.protocol import Exit, Fail, Finish, Finishing, Generation, Message, Printed, Stop, Unreachable
from hetpipe.transport.link import Handler
from hetpipe.transport.mesh import Mesh, OnLoss
from hetpipe.transport.wiring import coordinator_wires
from hetpipe_core.formats.attempt import COORDINATOR, Attempt


class Control:
    """Obeys the commands that all processes share, and passes the rest to the handler that it listens with."""

    def __init__(self, attempt: Attempt, life: Lifecycle, mesh: Mesh) -> None:
        self._life = life
        self.before_finishing: Callable[[], None] = lambda: None
        self._links = mesh.open(coordinator_wires(attempt, life.name), on_loss=None)
        self.tell = self._links.channel("control")[COORDINATOR].send
        self.checkpoint_link = self._links.channel("checkpoint").get(COORDINATOR)
        life.on_output = lambda text: self.tell(Printed(text=text))

    def listen(self, handler: Handler) -> None:
        self._handler = handler
        self._links.receive("control", self._obey)

    def _obey(self, command: Message) -> None:
        life = self._life
        match command:
            case Finish(reason=reason):
                self.before_finishing()
                life.on_parting = lambda: life.end(reason)
                self.tell(Finishing())
            case Exit(reason=reason):
                life.end(reason)
            case Fail(outcome=outcome):
                life.exit(outcome)
            case Generation():
                life.on_sigterm = lambda: self.tell(Stop())
                self._handler(command)
            case _:
                self._handler(command)


def reporting_losses(attempt: Attempt, tell: Handler, generation: int | None = None) -> OnLoss:
    """In an elastic attempt the coordinator decides what a lost peer means. In any other it ends the process."""
    if not attempt.elastic:
        return None
    return lambda lost: tell(Unreachable(peer=str(lost.culprit), message=str(lost), generation=generation))
